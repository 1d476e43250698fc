"""A run's summary for the terminal: plain text that reads the same in a pipe or a CI log."""

import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

from recap_audit.analysis.gaps import QueryGaps
from recap_audit.analysis.overview import Overview
from recap_audit.analysis.remedies import KS
from recap_audit.report import wording
from recap_audit.report.cautions import cautions
from recap_audit.report.formats import UNKNOWN, counted, dollars, number, percent, span
from recap_audit.runs.run import REPORT, Run, as_run
from recap_audit.text.cleaning import safe_text

WIDTH, HEIGHT = 100, 35
_LABEL_WIDTH = 19
_MOST_GAPS, _LINES_A_GAP = 4, 5
_CAUTION_LINES, _LINES_A_CAUTION = 12, 3


def print_summary(run: Run | str | Path) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(summary_lines(as_run(run))).encode(encoding, errors="replace").decode(encoding))


def summary_lines(run: Run) -> list[str]:
    overview = Overview(run)
    top = [safe_text(wording.headline(overview) + ".", WIDTH), "", *_figures(overview)]
    report = run.path / REPORT
    last = f"Report: {report}" if report.exists() else f"Write the report with: recap report {run.path}"
    bottom = ["", *_cautions(overview), wording.engine_limit(run.manifest.engine), safe_text(last)]
    remaining = (HEIGHT - len(top) - len(bottom) - 2) // _LINES_A_GAP
    return [*top, *_gaps(overview, max(1, min(remaining, _MOST_GAPS))), *bottom]


def _figures(overview: Overview) -> Iterator[str]:
    summary, manifest = overview.summary, overview.manifest
    rows = {}
    for label, interval, style in (
        ("Queries with gaps", overview.share_with_gaps, percent),
        ("Gap count a query", overview.gap_count, number),
        ("Gap rate", overview.gap_rate, number),
    ):
        rows[label] = f"{style(interval.mean)} (95% interval {span(interval, style)})" if interval else UNKNOWN
    if overview.closing.gaps:
        rows["Gaps closed by"] = ", ".join(f"k = {k}: {wording.closed_share(overview.closing, k)}" for k in KS)
    if already := wording.within_k(overview.closing):
        rows[""] = already
    rows["Queries"] = (
        f"{overview.audited:,} audited ({summary.incomplete:,} incomplete, {summary.capped:,} capped), "
        f"{summary.failed:,} failed, {summary.unfinished:,} unfinished"
    )
    rows["Documents"] = f"{overview.judged:,} judged, {summary.unjudged:,} unjudged"
    if summary.screened:
        rows["Documents"] += f", {summary.screened:,} screened"
        rows["Screening lost"] = wording.screening_estimate(overview.screening)
    if overview.counts.contradictions:
        rows["Documents"] += f"; {overview.counts.contradictions:,} contradictory"
    rows["Engine"] = manifest.engine + (f", profile {manifest.settings.profile}" if manifest.settings.profile else "")
    rows["Cost"] = f"{dollars(summary.usage.cost_usd)}: {wording.spending(summary.usage)}"
    return (_line(f"  {label:{_LABEL_WIDTH}}", value) for label, value in rows.items())


def _gaps(overview: Overview, limit: int) -> Iterator[str]:
    shown = overview.listed[: min(limit, overview.with_gaps)]
    if shown:
        yield from ("", f"The surest of {counted(overview.closing.gaps, 'gap')}:")
    for place, result in enumerate(overview.results(shown), 1):
        for gap in QueryGaps(result, overview.run.documents(result, result.gap_evidence_ids)).gaps[:1]:
            yield _line(f"{place}. Query    ", f"{safe_text(result.query_id, 24)}: {result.query}")
            sure = "" if gap.topic.confidence is None else f" (confidence {gap.topic.confidence:.2f})"
            yield _line("   Missed   ", gap.topic.label, sure)
            for evidence in gap.evidence[:1]:
                document = evidence.document
                where = (safe_text(document.id, 40), safe_text(document.title, 40), wording.origin(document))
                yield _line("   Evidence ", " | ".join(filter(None, dict.fromkeys(where))))
                yield _line('            "', evidence.verdict.quote or document.text, '"')
            yield _line("   To close ", gap.reach.advice)


def _cautions(overview: Overview) -> list[str]:
    """Each gets a line before any gets a second."""
    every = cautions(overview)
    shown = every if len(every) <= _CAUTION_LINES else every[: _CAUTION_LINES - 1]
    spare = _CAUTION_LINES - len(every)
    lines = []
    for caution in shown:
        wrapped = textwrap.wrap(safe_text(f"{caution.title} {caution.advice}"), WIDTH - 2, break_on_hyphens=False)
        extra = max(0, min(len(wrapped), _LINES_A_CAUTION, spare + 1) - 1)
        spare -= extra
        for index, text in enumerate([*wrapped[:extra], " ".join(wrapped[extra:])]):
            lines.append(_line("  " if index else "- " if caution.tone == "note" else "! ", text))
    return lines + ([f"! {len(every) - len(shown)} more in the report."] if len(shown) < len(every) else [])


def _line(start: str, text: str, end: str = "") -> str:
    return start + safe_text(text, WIDTH - len(start) - len(end)) + end
