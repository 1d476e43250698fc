"""A run's findings as files for other tools. Failed queries are in none of them."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

from recap_audit.analysis.gaps import Gap, GapEvidence, QueryGaps
from recap_audit.errors import SetupError
from recap_audit.runs.run import DOCUMENTS, MANIFEST, RESULTS, Run, as_run
from recap_audit.runs.storage.jsonl import replace_file
from recap_audit.state.result import AuditResult

# The engine is first so that a reader which keeps the byte-order mark spoils no column that it needs.
CSV_COLUMNS = (
    *("engine", "query_id", "query", "gap", "confidence", "doc_id", "title", "source", "page", "rank", "to_close"),
    *("verdict", "reason", "quote", "probe", "role", "round", "status", "unjudged"),
)
NEGATIVES_EACH = 3
_CELL_CHARS = 32_000  # a spreadsheet's cell holds 32,767
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]+")
_FORMULA_AFTER_SEMICOLON = re.compile(';(?="*[-=+@])')  # where the decimal mark is a comma, Excel splits cells at ;


def export_lines(run: Run | str | Path, format: str) -> Iterator[str]:
    """The lines of a `csv`, `qrels` or `triples` file, each with its line ending."""
    writers = {"csv": _csv, "qrels": _qrels, "triples": _triples}
    if format not in writers:
        raise SetupError(f"There is no export format {format!r}. Choose one of: {', '.join(writers)}.")
    return writers[format](as_run(run))


def export(run: Run | str | Path, format: str, out: str | Path) -> Path:
    """Write the file whole, or leave what was there."""
    run, out = as_run(run), Path(out)
    lines = (line.encode() for line in export_lines(run, format))
    if out.is_dir():
        raise SetupError(f"{out} is a folder. Give the name of a file to write.")
    if out.resolve() in [(run.path / name).resolve() for name in (MANIFEST, RESULTS, DOCUMENTS)]:
        raise SetupError(f"{out} is a part of the run, and would be lost. Choose another name.")
    if out.exists() and not out.is_file():  # a pipe or a device can't be replaced
        with out.open("wb") as file:
            file.writelines(lines)
    else:
        out.parent.mkdir(parents=True, exist_ok=True)
        replace_file(out.resolve(), lines)
    return out


def grades(result: AuditResult) -> dict[str, int]:
    """1 for a document that the engine found on topic, 0 for one that it read and found off topic. No others."""
    unread = {entry.doc_id for entry in result.unjudged}
    graded = {doc_id: 0 for doc_id in result.initial_ids if doc_id not in unread}
    for verdict in result.verdicts:
        if verdict.verdict != "IRRELEVANT":
            graded[verdict.doc_id] = 1
        elif not verdict.partial:  # the part that D0 held may be on topic
            graded[verdict.doc_id] = 0
    return graded | dict.fromkeys(sorted(result.evidence_ids), 1)


def _audited(run: Run) -> Iterator[AuditResult]:
    return (result for result in run if result.status != "failed")


def _csv(run: Run) -> Iterator[str]:
    yield "\ufeff" + ",".join(CSV_COLUMNS) + "\r\n"  # without the mark, Excel reads UTF-8 as a legacy code page
    for result in _audited(run):
        for gap in QueryGaps(result, run.documents(result, result.gap_evidence_ids)).gaps:
            for evidence in gap.evidence:
                line = io.StringIO()
                cells = (run.manifest.engine, *_gap_row(result, gap, evidence))
                csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(map(spreadsheet_safe, cells))
                yield line.getvalue()


def _gap_row(result: AuditResult, gap: Gap, evidence: GapEvidence) -> tuple[object, ...]:
    document, verdict, reach = evidence.document, evidence.verdict, evidence.reach
    probe = (evidence.probes[0].question, evidence.probes[0].role) if evidence.probes else (None, None)
    return (
        *(result.query_id, result.query, gap.topic.label, gap.topic.confidence),
        *(verdict.doc_id, document.title, document.source, document.page, reach.rank, reach.advice),
        *(verdict.verdict, verdict.reason, verdict.quote, *probe, verdict.iteration),
        *(result.status, len(result.unjudged)),
    )


def spreadsheet_safe(value: object) -> object:
    """Text that a spreadsheet shows and never runs."""
    if not isinstance(value, str):
        return value
    text = _FORMULA_AFTER_SEMICOLON.sub("; ", _CONTROLS.sub(" ", value))[:_CELL_CHARS]
    first = next((char for char in text if char.isprintable() and not char.isspace()), "")
    return f"'{text}" if unicodedata.normalize("NFKC", first).startswith(("=", "+", "-", "@")) else text


def _qrels(run: Run) -> Iterator[str]:
    token = _tokenizer(name for result in _audited(run) for name in (result.query_id, *_with_copies(result)))
    for result in _audited(run):
        for doc_id, grade in _with_copies(result).items():
            yield f"{token(result.query_id)} 0 {token(doc_id)} {grade}\n"


def _with_copies(result: AuditResult) -> dict[str, int]:
    graded = grades(result)
    return {copy: graded[original] for copy, original in result.copies.items() if original in graded} | graded


def _tokenizer(ids: Iterable[str]) -> Callable[[str], str]:
    """Ids as TREC columns. One without white space stays as it is; any other is percent-encoded, never to a twin."""
    taken = {name for name in ids if "%" in name}

    def token(name: str) -> str:
        if name and name.isprintable() and " " not in name:
            return name
        encoded = "".join(char if char.isprintable() and char not in " %" else quote(char) for char in name) or "%"
        while encoded in taken:
            encoded += "%"  # no encoding ends like this
        return encoded

    return token


def _triples(run: Run) -> Iterator[str]:
    for result in _audited(run):
        if not result.gap_count:
            continue
        off_topic = _off_topic_ranks(result)
        documents = run.documents(result, [*result.gap_evidence_ids, *off_topic])
        negatives = [doc_id for doc_id in off_topic if doc_id in documents and documents[doc_id].full_text.strip()]
        missed = {entry.verdict.doc_id: entry for gap in QueryGaps(result, documents).gaps for entry in gap.evidence}
        for positive_id, evidence in missed.items():
            above = [doc_id for doc_id in negatives if off_topic[doc_id] < (evidence.reach.rank or math.inf)]
            if evidence.verdict.partial:  # one of D0 is a part of it
                above = [doc_id for doc_id in above if doc_id not in result.initial_ids]
            for negative_id in above[:NEGATIVES_EACH]:
                texts = {"positive": evidence.document.full_text, "negative": documents[negative_id].full_text}
                ids = {"query_id": result.query_id, "positive_id": positive_id, "negative_id": negative_id}
                ranks = {"positive_rank": evidence.reach.rank, "negative_rank": off_topic[negative_id]}
                yield json.dumps({"query": result.query, **texts, **ids, **ranks, "engine": run.manifest.engine}) + "\n"


def _off_topic_ranks(result: AuditResult) -> dict[str, int]:
    """The best ranked first. A document of D0 that the look-up did not rank has the place in which it was served."""
    ranks = {doc_id: place for place, doc_id in enumerate(result.initial_ids, 1)} | result.ranks
    off_topic = (doc_id for doc_id, grade in grades(result).items() if not grade and doc_id in ranks)
    return {doc_id: ranks[doc_id] for doc_id in sorted(off_topic, key=ranks.__getitem__)}
