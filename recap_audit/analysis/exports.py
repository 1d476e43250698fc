"""A run's findings as files for other tools. Failed queries are only in the `queries` format."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

from recap_audit.analysis.misses import MissedDocument, QueryMisses
from recap_audit.errors import SetupError
from recap_audit.runs.run import DOCUMENTS, MANIFEST, RESULTS, Run, as_run
from recap_audit.runs.storage.jsonl import replace_file
from recap_audit.state.display import QUERY_COLUMNS, query_row
from recap_audit.state.result import AuditResult

# The engine is first so that a reader which keeps the byte-order mark spoils no column that it needs.
CSV_COLUMNS = (
    *("engine", "query_id", "query", "gap", "confidence", "doc_id", "title", "source", "page", "rank", "to_close"),
    *("verdict", "reason", "quote", "probe", "role", "round", "status", "unjudged"),
    *("finding", "kind", "importance", "cause", "searched"),
)
NEGATIVES_EACH = 3
_CELL_CHARS = 32_000  # a spreadsheet's cell holds 32,767
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]+")
_FORMULA_AFTER_SEMICOLON = re.compile(';(?="*[-=+@])')  # where the decimal mark is a comma, Excel splits cells at ;


def export_lines(run: Run | str | Path, format: str) -> Iterator[str]:
    """The lines of an export, each with its line ending. The arguments are those of `export`."""
    writers = {"csv": _csv, "queries": _queries, "qrels": _qrels, "triples": _triples}
    if format not in writers:
        raise SetupError(f"There is no export format {format!r}. Choose one of: {', '.join(writers)}.")
    return writers[format](as_run(run))


def export(run: Run | str | Path, format: str, out: str | Path) -> Path:
    """Write a run's findings to a file, and return its path. If that fails, the file that was there stays.

    `csv` has a row for each evidence document of a contradiction or gap, with these columns:
    - the query: engine, query_id, query, searched, finding, status, unjudged
    - the gap: gap, kind (`contradiction`, `gap`, `minor` or `lead`), importance, confidence, cause, to_close (advice)
    - the document: doc_id, title, source, page, and its rank under the query
    - the judge's verdict, reason and quote; and the probe that ranked it highest, with its role and round

    `queries` has each query's `finding`, what it `missed`, what was `searched`, and its status, counts and cost. Read
    both as `utf-8-sig`. Formulas are escaped, and line breaks become spaces.

    `qrels` has TREC's lines, `query 0 document grade`, which ir_measures reads. Grade 1 is relevant, 0 is off topic,
    and a copy gets its original's grade. In an id with white space, that and % are percent-encoded. Do the same in your
    TREC run file.

    `triples` has JSON lines with `query`, `positive` and `negative` as text, their ids and ranks, `engine`, `finding`
    and `kind`. A positive is a gap's evidence. It gets the three best-ranked negatives above it, if there are so many.

    Args:
        run: A run, or the path of its folder.
        format: `csv` (a row for each missed document), `queries` (a CSV row for each query), `qrels` or `triples`.
        out: The file to write.
    """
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
    rows = ((run.manifest.engine, *row) for result in _audited(run) for row in _miss_rows(QueryMisses(run, result)))
    return _spreadsheet(CSV_COLUMNS, rows)


def _queries(run: Run) -> Iterator[str]:
    rows = ((run.manifest.engine, *query_row(result), result.error) for result in run)
    return _spreadsheet(("engine", *QUERY_COLUMNS, "error"), rows)


def _spreadsheet(columns: Iterable[str], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    yield "\ufeff" + ",".join(columns) + "\r\n"  # without the mark, Excel reads UTF-8 as a legacy code page
    for row in rows:
        line = io.StringIO()
        csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(map(spreadsheet_safe, row))
        yield line.getvalue()


def _miss_rows(misses: QueryMisses) -> Iterator[tuple[object, ...]]:
    result = misses.result
    for explained in (*misses.headline, *misses.others):
        miss, why = explained.miss, explained.diagnosis
        for entry in explained.evidence:
            document, verdict = entry.document, entry.verdict
            probe = (entry.probes[0].question, entry.probes[0].role) if entry.probes else (None, None)
            yield (
                *(result.query_id, result.query, miss.label, miss.confidence, verdict.doc_id),
                *(document.title, document.source, document.page, entry.rank, f"{why.title}: {why.detail}. {why.fix}"),
                *(verdict.verdict, verdict.reason, verdict.quote, *probe, verdict.iteration),
                *(result.status, len(result.unjudged)),
                *(result.finding, miss.kind, miss.importance, why.cause, result.searched),
            )


def spreadsheet_safe(value: object) -> object:
    """`value` as a cell that a spreadsheet shows and never runs."""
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


def label_id(name: str) -> str:
    """An id for a tab-separated labels file: as it is, or percent-encoded if a reader would trim, skip or split it."""
    return name if name.isprintable() and name == name.strip() and not name.startswith("#") else quote(name, safe="")


def _triples(run: Run) -> Iterator[str]:
    for result in _audited(run):
        if not result.gap_count:
            continue
        off_topic = _off_topic_ranks(result)
        documents = run.documents(result, off_topic)
        negatives = [doc_id for doc_id in off_topic if doc_id in documents and documents[doc_id].full_text.strip()]
        misses = QueryMisses(run, result)
        gaps = (gap for gap in (*misses.headline, *misses.others) if gap.miss.kind != "contradiction")
        missed: dict[str, tuple[MissedDocument, str]] = {}
        for gap in gaps:
            for entry in gap.evidence:
                missed.setdefault(entry.verdict.doc_id, (entry, gap.miss.kind))
        for positive_id, (evidence, kind) in missed.items():
            above = [doc_id for doc_id in negatives if off_topic[doc_id] < (evidence.rank or math.inf)]
            if evidence.verdict.partial:  # one of D0 is a part of it
                above = [doc_id for doc_id in above if doc_id not in result.initial_ids]
            for negative_id in above[:NEGATIVES_EACH]:
                texts = {"positive": evidence.document.full_text, "negative": documents[negative_id].full_text}
                ids = {"query_id": result.query_id, "positive_id": positive_id, "negative_id": negative_id}
                ranks = {"positive_rank": evidence.rank, "negative_rank": off_topic[negative_id]}
                labels = {"engine": run.manifest.engine, "finding": result.finding, "kind": kind}
                yield json.dumps({"query": result.searched, **texts, **ids, **ranks, **labels}) + "\n"


def _off_topic_ranks(result: AuditResult) -> dict[str, int]:
    """The best ranked first. A document of D0 that the look-up did not rank has the place in which it was served."""
    ranks = {doc_id: place for place, doc_id in enumerate(result.initial_ids, 1)} | result.ranks
    off_topic = (doc_id for doc_id, grade in grades(result).items() if not grade and doc_id in ranks)
    return {doc_id: ranks[doc_id] for doc_id in sorted(off_topic, key=ranks.__getitem__)}
