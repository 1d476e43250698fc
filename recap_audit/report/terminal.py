"""A run's summary for the terminal: plain text that reads the same in a pipe or a CI log."""

import shlex
import sys
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from recap_audit.analysis.misses import ExplainedMiss
from recap_audit.analysis.overview import Overview
from recap_audit.report import wording
from recap_audit.report.cautions import Caution, cautions
from recap_audit.report.formats import counted, dollars, number
from recap_audit.runs.run import REPORT, Run, as_run
from recap_audit.state.result import AuditResult
from recap_audit.text.cleaning import safe_text

WIDTH, HEIGHT = 100, 34
_LINES_A_CAUTION = 3

Examples = Sequence[tuple[AuditResult, ExplainedMiss]]


class _Sizes(NamedTuple):
    misses: int
    causes: int
    unanswered: int  # queries with no evidence that get a line of their own
    lesser: int
    caution_lines: int


# The first that fits the screen is used.
_SIZES = (
    _Sizes(3, 4, 5, 5, 12),
    _Sizes(2, 4, 5, 5, 12),
    _Sizes(2, 3, 3, 3, 12),
    _Sizes(1, 3, 3, 3, 12),
    _Sizes(1, 2, 0, 1, 10),
    _Sizes(1, 1, 0, 0, 7),
    _Sizes(1, 1, 0, 0, 4),
)


def print_summary(run: Run | str | Path) -> None:
    """Print the summary of `run`, a run or the path of its folder, on standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(summary_lines(as_run(run))).encode(encoding, errors="replace").decode(encoding))


def summary_lines(run: Run) -> list[str]:
    """The summary of `run`, in at most HEIGHT lines."""
    overview = Overview(run)
    misses, lesser = list(overview.top_misses(_SIZES[0].misses)), list(overview.top_lesser(_SIZES[0].lesser))
    warnings = cautions(overview)
    for sizes in _SIZES:
        blocks = (
            _headline(overview),
            _misses(misses[: sizes.misses]),
            _causes(overview, sizes.causes),
            _unanswered(overview, sizes.unanswered),
            _lesser(overview, lesser[: sizes.lesser]),
            _cautions(warnings, sizes.caution_lines),
            _footer(overview),
        )
        lines = [line for block in map(list, blocks) if block for line in ("", *block)][1:]
        if len(lines) <= HEIGHT:
            break
    return lines


def _headline(overview: Overview) -> Iterator[str]:
    share = overview.share_missed if overview.findings["missed"] else None
    yield _line("", wording.headline(overview) + (f" ({wording.interval(share)})." if share else "."))
    if overview.has_figures:
        yield _line("Queries: ", ", ".join(f"{n:,} {label}" for label, n in wording.query_counts(overview).values()))


def _misses(examples: Examples) -> Iterator[str]:
    for place, (result, explained) in enumerate(examples, 1):
        miss, why = explained.miss, explained.diagnosis
        yield _line(f"{place}. Query    ", f"{safe_text(result.query_id, 24)}: {result.searched}")
        start = "   Disputed " if miss.kind == "contradiction" else "   Missed   "
        yield _line(start, miss.label, f" ({weight})" if (weight := wording.weight(miss)) else "")
        for entry in explained.evidence[:1]:
            document = entry.document
            where = dict.fromkeys(filter(None, (safe_text(document.id, 32), safe_text(wording.origin(document), 24))))
            yield _line(f'   Evidence {", ".join(where)}: "', entry.verdict.quote or document.text, '"')
        yield _line("   Cause    ", f"{why.title}: {why.detail}")


def _causes(overview: Overview, limit: int) -> Iterator[str]:
    if not (ranked := overview.causes.ranked()):
        return
    rest = f" (the report has {len(ranked) - limit} more)" if len(ranked) > limit else ""
    yield f"Likeliest causes of {counted(overview.causes.total, 'miss')}{rest}:"
    for _, advice, count in ranked[:limit]:
        yield _line(f"{count:>4,}  ", f"{advice.title}. {advice.fix}")
    yield _next_step(overview)


def _next_step(overview: Overview) -> str:
    return safe_text(f"See which change helps most: recap tune {shlex.quote(str(overview.run.path))}")


def _unanswered(overview: Overview, limit: int) -> Iterator[str]:
    if not (count := overview.findings["no_evidence"]):
        return
    yield f"No evidence for {counted(count, 'query')}. {wording.NO_EVIDENCE}"
    named = list(overview.no_evidence.items())
    lines = limit if count <= limit else max(0, limit - 1)
    for query_id, text in named[:lines]:
        yield _line("  ", f"{safe_text(query_id, 40)}: {text}")
    if count > lines:
        ids = ", ".join(safe_text(query_id, 40) for query_id, _ in named[lines : lines + WIDTH])
        start = f"  and {count - lines:,} more: " if lines else "  "
        yield _line(start, ids, " (all are in the report)" if len(start + ids) > WIDTH else "")


def _lesser(overview: Overview, examples: Examples) -> Iterator[str]:
    if not overview.counts.lesser:
        return
    yield _line(
        "", f"{counted(overview.counts.lesser, wording.lesser_noun(overview))}. {wording.lesser_note(overview)}"
    )
    for result, explained in examples:
        miss = explained.miss
        yield _line(f"  {wording.confidence(miss):4}  ", f"{safe_text(result.searched, 36)} -> {miss.label}")
    if not overview.causes.total:
        yield _next_step(overview)


def _cautions(every: list[Caution], most_lines: int) -> Iterator[str]:
    """Each gets a line before any gets a second."""
    shown = every if len(every) <= most_lines else every[: most_lines - 1]
    spare = most_lines - len(every)
    for caution in shown:
        wrapped = textwrap.wrap(safe_text(f"{caution.title} {caution.advice}"), WIDTH - 2, break_on_hyphens=False)
        extra = max(0, min(len(wrapped), _LINES_A_CAUTION, spare + 1) - 1)
        spare -= extra
        for index, text in enumerate([*wrapped[:extra], " ".join(wrapped[extra:])]):
            yield _line("  " if index else "- " if caution.tone == "note" else "! ", text)
    if len(shown) < len(every):
        yield f"! {len(every) - len(shown)} more in the report."


def _footer(overview: Overview) -> Iterator[str]:
    summary, manifest, path = overview.summary, overview.manifest, overview.run.path
    profile = f", profile {manifest.settings.profile}" if manifest.settings.profile else ""
    work = f"{overview.judged:,} judged, {summary.unjudged:,} unjudged"
    work += f", {summary.screened:,} screened" if summary.screened else ""
    if overview.has_figures:
        work += f". Gaps a query: {number(summary.gap_count)}. Gap rate: {number(summary.gap_rate)}"
    yield _line("Documents: ", work + ".")
    cost = f"{dollars(summary.usage.cost_usd)}: {wording.spending(summary.usage)}"
    encoder = ", with an encoder" if manifest.settings.uses_encoder else ""
    yield _line("Engine: ", manifest.engine, f"{profile}{encoder}. Cost {cost}.")
    yield from filter(None, (wording.engine_limit(overview), wording.model_audit_offer(overview)))
    report = path / REPORT
    yield safe_text(f"Report: {report}" if report.exists() else f"Write the report with: recap report {path}")


def _line(start: str, text: str, end: str = "") -> str:
    from rich.cells import cell_len

    return start + safe_text(text, max(12, WIDTH - cell_len(start + end))) + end
