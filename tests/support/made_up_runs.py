"""Run folders written from scratch, for tests of what reads them."""

from recap_audit.runs.run import DOCUMENTS, MANIFEST, RESULTS, Run
from recap_audit.runs.storage.manifest import Manifest, Summary
from recap_audit.state.records import Contradiction, Passage, Probe, Topic, Verdict
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Settings

PROBES = [
    Probe(question="Who owns the mill?", role="entity-anchored", iteration=1),
    Probe(question="What drives mills?", role="concept-anchored", iteration=1),
]
DENIALS = [Verdict(doc_id=name, verdict="CONTRADICTORY", quote=f"words of {name}") for name in ("d1", "d2")]
DISPUTED = {
    "contradictions": ["d1", "d2"],
    "contradiction_groups": [Contradiction(label="the year", evidence=["d1", "d2"])],
}


def passage(doc_id):
    return Passage(id=doc_id, title=f"Title of {doc_id}", text=f"The whole text of {doc_id}.", source=f"{doc_id[0]}.md")


def off_topic(doc_id, **fields):
    return Verdict(doc_id=doc_id, verdict="IRRELEVANT", iteration=1, probes=[1], **fields)


def audited(query_id, missed=None, others=None, **fields):
    """D0 is s1, which backs the answer, and s2. `missed` gives each gap's one document and its confidence."""
    topics = [Topic(id=1, label="the answer", source="answer", evidence=["s1"])]
    verdicts = [off_topic("noise")] if others is None else list(others)
    for doc_id, confidence in (missed or {}).items():
        found = {"label": f"topic of {doc_id}", "iteration": 1, "confidence": confidence}
        topics.append(Topic(id=len(topics) + 1, source="probe", is_gap=True, evidence=[doc_id], **found))
        if doc_id not in [verdict.doc_id for verdict in verdicts]:
            words = {"reason": f"reason for {doc_id}", "quote": f"words of {doc_id}"}
            verdicts.append(Verdict(doc_id=doc_id, verdict="NEW_TOPIC", probes=[0], **found, **words))
    outcomes = [*verdicts, *fields.get("unjudged", ()), *fields.get("screened", ())]
    usual = {
        **{"query": f"Question {query_id}?", "answer": f"Answer {query_id}.", "engine": "local", "status": "ok"},
        **{"stop_reason": "converged", "iterations": 1, "depth_reached": 10, "rank_depth": 500},
        **{"gap_count": len(topics) - 1, "gap_rate": 1 - 1 / len(topics), "topics": topics, "verdicts": verdicts},
        **{"initial_ids": ["s1", "s2"], "candidate_ids": [outcome.doc_id for outcome in outcomes], "probes": PROBES},
    }
    looked = {"rank_depth_asked": 500} if (usual | fields)["rank_depth"] else {}
    return AuditResult(query_id=query_id, **usual | looked | fields)


def failed(query_id, error="the model is down"):
    return AuditResult(query_id=query_id, query=f"Question {query_id}?", status="failed", error=error)


def write_run(folder, results, queries=None, **manifest):
    """A document is the one in its result's `documents`, or else `passage(id)`."""
    folder.mkdir(parents=True, exist_ok=True)
    written, count = set(), 0
    with (folder / RESULTS).open("wb") as lines, (folder / DOCUMENTS).open("wb") as texts:
        for result in results:
            count += 1
            seen = [result.documents.get(name) or passage(name) for name in result.initial_ids + result.candidate_ids]
            keys = {document.id: document.key for document in seen}
            for document in (document for document in seen if keys[document.id] not in written):
                written.add(keys[document.id])
                texts.write(f'{{"key":"{keys[document.id]}",{document.model_dump_json()[1:]}\n'.encode())
            saved = result.model_copy(update={"document_keys": keys, "documents": {}})
            lines.write(saved.model_dump_json().encode() + b"\n")
    usual = {"engine": "local", "settings": Settings(profile="lean"), "summary": Summary(queries=queries or count)}
    (folder / MANIFEST).write_bytes(Manifest(**usual | manifest).model_dump_json().encode())
    return Run(folder)
