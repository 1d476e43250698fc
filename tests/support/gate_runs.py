"""Run folders written directly, so that a test decides what was served and what was evidence."""

import json
import re

from recap_audit.runs.run import DOCUMENTS, MANIFEST, RESULTS, Run
from recap_audit.runs.storage.manifest import Fingerprints, Manifest, Summary
from recap_audit.state.records import Passage, Topic, Verdict
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Settings

LOCAL = {"prints": {"engine": {"engine": "local"}}}  # for write_run: the local scorer then replaces the topics


def fact(number, letter):
    return Passage(id=f"{letter}{number}", text=f"Ferry {number} keeps its {letter}{number} log in locker {letter}.")


def number_in(query):
    return int(re.search(r"\d+", query).group())


def serving(letters, deeper=""):
    """A retriever that returns these facts of the ferry in the query, and `deeper` ones if asked for more."""

    def retrieve(query, k=None):
        return [fact(number_in(query), letter) for letter in letters + deeper][: k or len(letters)]

    return retrieve


def result(number, served=(), *, missed=(), off_topic=(), rejected=(), topics=None, quotes=None, **fields):
    """`served` and `missed` are evidence, each for a topic of its own unless `topics` maps labels to ids."""
    initial, candidates = [*served, *off_topic], [*missed, *rejected]
    topics = topics or {f"about {passage.id}": [passage.id] for passage in (*served, *missed)}
    gaps = {passage.id for passage in missed}
    records = [
        Topic(
            id=at, label=label, source="probe" if ids[0] in gaps else "reconcile", is_gap=ids[0] in gaps, evidence=ids
        )
        for at, (label, ids) in enumerate(topics.items(), 1)
    ]
    verdicts = [
        Verdict(
            doc_id=one.id, verdict="NEW_TOPIC" if one.id in gaps else "IRRELEVANT", quote=(quotes or {}).get(one.id, "")
        )
        for one in candidates
    ]
    usual = {
        "query_id": f"q{number}",
        "query": f"Where does ferry {number} keep its logs?",
        "status": "ok",
        "stop_reason": "converged",
        "gap_count": len(missed),
        "gap_rate": len(missed) / max(1, len(records)),
        "initial_ids": [passage.id for passage in initial],
        "candidate_ids": [passage.id for passage in candidates],
        "topics": records,
        "verdicts": verdicts,
        "documents": {passage.id: passage for passage in (*initial, *candidates)},
        "document_keys": {passage.id: passage.key for passage in (*initial, *candidates)},
    }
    return AuditResult(**usual | fields)


def failure(number, **fields):
    broken = {"status": "failed", "error": "retrieving: down", "stop_reason": None, "gap_count": None, "gap_rate": None}
    return result(number, **broken | fields)


def holding(letters, numbers=range(30), **fields):
    """For each number, a result whose D0 holds these facts."""
    return [result(number, [fact(number, letter) for letter in letters], **fields) for number in numbers]


def write_run(path, results, *, planned=None, engine="local", prints=None, manifest=None, **settings):
    path.mkdir(parents=True)
    manifest = Manifest(
        engine=engine,
        settings=Settings(**settings),
        fingerprints=Fingerprints(**prints or {}),
        summary=Summary(queries=planned or len(results)),
        **manifest or {},
    )
    documents = {passage.key: passage for one in results for passage in one.documents.values()}
    lines = (json.dumps({"key": key, **passage.model_dump()}) + "\n" for key, passage in documents.items())
    (path / MANIFEST).write_text(manifest.model_dump_json(), encoding="utf-8")
    (path / DOCUMENTS).write_text("".join(lines), encoding="utf-8")
    lines = (one.model_dump_json(exclude={"documents"}) + "\n" for one in results)
    (path / RESULTS).write_text("".join(lines), encoding="utf-8")
    return Run(path)
