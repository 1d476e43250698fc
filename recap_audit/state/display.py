"""Results as text, notebook HTML and DataFrames. The display methods of AuditResult and Run call these."""

import heapq
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from recap_audit.state.records import Finding
from recap_audit.state.tables import data_frame, html_table

if TYPE_CHECKING:
    import pandas

    from recap_audit.state.result import AuditResult

MISS_COLUMNS = ("gap", "confidence", "doc_id", "rank", "quote", "kind", "importance", "finding")
QUERY_COLUMNS = (
    *("query_id", "query", "status", "stop_reason", "gap_count", "gap_rate", "unjudged", "gaps", "cost_usd"),
    *("finding", "missed", "searched"),
)
FINDINGS: Mapping[Finding, str] = {
    "missed": "evidence was missed",
    "no_evidence": "nothing that answers it was found, so the corpus may lack the answer",
    "possible": "only minor gaps or leads",
    "covered": "nothing missing was found",
}
_ROWS_SHOWN, _NAMES_SHOWN = 10, 50


def result_text(result: "AuditResult") -> str:
    """A result in a few lines that are safe to print."""
    misses = (f"- {miss.kind}: {miss.label} [{', '.join(miss.evidence)}]" for miss in result.misses)
    lines = [result.query, *_searched(result), _outcome(result), *misses, *(f"! {text}" for text in result.warnings)]
    return "\n".join("".join(char if char.isprintable() else " " for char in line) for line in lines)


def result_html(result: "AuditResult") -> str:
    """A result for a notebook: its conversation, answer and finding, and a row for each missed document."""
    turns = (f"Earlier, the {turn.role} said: {turn.text}" for turn in result.history)
    notes = [*turns, *_searched(result), f"Answer: {result.answer}", _outcome(result), *result.warnings]
    notes += [f"Needed, and not found: {need}" for need in result.lacking]
    return html_table(result.query, notes, ("kind", *MISS_COLUMNS[:5]), [[row[5], *row[:5]] for row in _rows(result)])


def result_frame(result: "AuditResult") -> "pandas.DataFrame":
    """A row for each evidence document of each of the result's contradictions and gaps."""
    return data_frame(_rows(result), MISS_COLUMNS)


def run_frame(results: Iterable["AuditResult"]) -> "pandas.DataFrame":
    """A row for each of the results."""
    return data_frame([query_row(result) for result in results], QUERY_COLUMNS)


def run_html(title: str, results: Iterable["AuditResult"], unfinished: int, engine: str, mixed: bool) -> str:
    """A run for a notebook: queries by finding, those with no evidence by name, and those that missed most.

    Args:
        title: The heading.
        results: The run's results. They are read once, and not kept.
        unfinished: How many queries have no result yet.
        engine: The engine's name.
        mixed: Whether an upgrade changed the engine between results.
    """
    findings: Counter[str] = Counter()
    unanswered: list[list[object]] = []
    worst: list[tuple[int, int, list[str]]] = []
    looked = False
    for position, result in enumerate(results):
        looked |= bool(result.candidate_ids or (result.finding and not result.probes and not result.is_blind))
        findings[(result.finding or "failed") + (" (incomplete)" if _falls_short(result) else "")] += 1
        if result.finding == "no_evidence" and len(unanswered) < _NAMES_SHOWN:
            unanswered.append([result.query_id, result.query])
        if labels := _missed_labels(result):
            entry = (len(labels), -position, [result.query_id, result.query, "; ".join(labels)])
            worst = heapq.nlargest(_ROWS_SHOWN, [*worst, entry])
    counts = ", ".join(f"{count:,} {finding}" for finding, count in findings.most_common())
    notes = [f"Queries by finding: {counts or 'none'}. Unfinished: {unfinished:,}. Engine: {engine}."]
    notes += [] if looked else ["No result: no probe brought a document to judge."]
    notes += ["The run is mixed: an upgrade changed the engine between its queries."] if mixed else []
    page = html_table(title, notes, (), [])
    if worst:
        page += html_table(
            "The queries that missed most", [], ("query_id", "query", "missed"), [row for *_, row in worst]
        )
    if unanswered:
        more = [f"The first {_NAMES_SHOWN}; to_dataframe() has all."] if len(unanswered) == _NAMES_SHOWN else []
        page += html_table("No evidence: the corpus may lack the answer", more, ("query_id", "query"), unanswered)
    return page


def query_row(result: "AuditResult") -> list[object]:
    """A result's values for QUERY_COLUMNS."""
    return [
        *(result.query_id, result.query, result.status, result.stop_reason, result.gap_count, result.gap_rate),
        *(len(result.unjudged), "; ".join(gap.label for gap in result.gaps), result.usage.cost_usd),
        *(result.finding, "; ".join(_missed_labels(result)), result.searched),
    ]


def _missed_labels(result: "AuditResult") -> list[str]:
    return [miss.label for miss in result.misses if miss.is_headline and result.finding]


def _falls_short(result: "AuditResult") -> bool:
    return result.status == "incomplete" or result.is_blind


def _rows(result: "AuditResult") -> list[list[object]]:
    quotes = {verdict.doc_id: verdict.quote for verdict in result.verdicts}
    return [
        [
            *(miss.label, miss.confidence, doc_id, result.ranks.get(doc_id), quotes.get(doc_id, "")),
            *(miss.kind, miss.importance, result.finding),
        ]
        for miss in result.misses
        for doc_id in miss.evidence
    ]


def _searched(result: "AuditResult") -> list[str]:
    return [f"Searched for: {result.searched}"] if result.searched != result.query else []


def _outcome(result: "AuditResult") -> str:
    state = f"({result.status}, {len(result.unjudged)} unjudged, engine: {result.engine})"
    if result.finding is None:
        return f"failed: {result.error} {state}"
    meaning = "no probe returned a document, so gaps are unknown" if result.is_blind else FINDINGS[result.finding]
    return f"{result.finding}: {meaning}. {result.gap_count} gaps in {len(result.topics)} topics {state}"
