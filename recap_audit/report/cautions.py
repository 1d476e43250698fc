"""Why a run's figures may mislead, and what to do about it. The gravest come first."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from recap_audit.analysis.blind_spots import Recurring
from recap_audit.analysis.causes import ADVICE
from recap_audit.analysis.overview import Overview
from recap_audit.report.formats import counted
from recap_audit.report.wording import screening_estimate
from recap_audit.text.excerpts import shorten

_FEW_QUERIES = 20
_KINDS_SHOWN = 8
_MESSAGE_CHARS = 500


class Caution(NamedTuple):
    """One warning: how grave it is, what happened and what to do."""

    tone: Literal["bad", "warn", "note"]
    title: str
    advice: str


def cautions(overview: Overview) -> list[Caution]:
    """Every warning that applies to the run of `overview`."""
    return [*_work_undone(overview), *_retriever_limits(overview), *_misleading_figures(overview), *_messages(overview)]


def _work_undone(overview: Overview) -> Iterator[Caution]:
    summary, counts, halted = overview.summary, overview.counts, overview.manifest.halted
    retry = "Run the audit again to retry. " if counts.retryable else ""
    if summary.unfinished or halted:
        title = f"{summary.unfinished:,} of {counted(summary.queries, 'query')} unfinished."
        cause = shorten(halted or "The audit was stopped, or is still running", _MESSAGE_CHARS).rstrip(".")
        yield Caution("bad", title if summary.unfinished else "Halted.", f"{cause}. Run the audit again to carry on.")
    if summary.failed:
        title = f"{counted(summary.failed, 'query')} failed, and the figures leave {_them(summary.failed)} out."
        yield Caution("bad", title, retry + _commonest(overview.errors))
    if counts.blind:
        cap = ", or raise --max-topics" if summary.capped else ""
        title = f"{counted(counts.blind, 'query')} had no document from any probe."
        yield Caution("bad", title, f"Any gap there is unknown. Check the retriever and its filters{cap}.")
    elif overview.probes and not summary.candidates:
        advice = "Either the first retrieval holds the whole corpus, or the retriever can't reach further."
        yield Caution("bad", "The probes brought only documents that were already served.", advice)
    if overview.manifest.mixed:
        advice = "An upgrade changed the engine between its queries. Audit into a new --out before comparing."
        yield Caution("warn", "This run is mixed.", advice)
    if summary.unjudged:
        title = f"{counted(summary.unjudged, 'document')} unjudged, so gaps may be hidden."
        yield Caution("warn", title, retry + _commonest(overview.unjudged))


def _retriever_limits(overview: Overview) -> Iterator[Caution]:
    counts = overview.counts
    if counts.starved:
        title = f"A filter starved {counted(counts.starved, 'query')}: too few were served, though more match."
        yield Caution("bad", title, ADVICE["starved_filter"].fix)
    if counts.unserved > max(counts.blind, counts.starved):
        advice = "The first retrieval, or the log, was empty. Check the retriever's threshold and filters."
        yield Caution("warn", f"No document was served for {counted(counts.unserved, 'query')}.", advice)
    if cap := overview.depth_cap:
        title = f"The retriever seems to return at most {counted(cap, 'document')}, however many are asked for."
        yield Caution("warn", title, "The audit saw nothing deeper.")


def _misleading_figures(overview: Overview) -> Iterator[Caution]:
    summary, settings, screening = overview.summary, overview.manifest.settings, overview.screening
    if summary.capped:
        title = f"The cap of {counted(settings.max_topics, 'topic')} cut off {counted(summary.capped, 'query')}."
        advice = f"Gap counts are too low; {counted(overview.counts.overflow, 'topic')} did not fit."
        yield Caution("warn", title, f"{advice} Raise --max-topics, with a new --out.")
    if overview.saturated:
        advice = "Nearly every topic is a gap, so it can't show a change. Go by gap count and `recap compare`."
        yield Caution("note", "Gap rate is saturated.", advice)
    if screening.level == "high":
        advice = f"It lost {screening_estimate(screening)}. Raise screen_keep: --set screen_keep=1 judges everything."
        yield Caution("warn", "Screening loss is high.", advice)
    elif screening.level == "unsure":
        advice = f"Audit more queries, or raise screen_sample (now {settings.screen_sample:g}) with --set."
        yield Caution("note", "The sample is too small to say what screening lost.", advice)
    if overview.has_figures and overview.audited < _FEW_QUERIES:
        advice = f"Shares and intervals are rough below {_FEW_QUERIES} queries."
        yield Caution("note", f"Only {counted(overview.audited, 'query')} audited.", advice)


def _messages(overview: Overview) -> Iterator[Caution]:
    for warning, count in overview.warnings.top(_KINDS_SHOWN):
        title = "1 query warned:" if count == 1 else f"{count:,} queries warned, such as:"
        yield Caution("warn", title, shorten(warning, _MESSAGE_CHARS))
    if (more := len(overview.warnings) - _KINDS_SHOWN) > 0:
        yield Caution("warn", f"{counted(more, 'more kind')} of warning.", "Each is listed with its query.")
    for note in overview.manifest.notes:
        yield Caution("note", "Note:", shorten(note, _MESSAGE_CHARS))


def _commonest(messages: Recurring[str]) -> str:
    label = "Cause" if len(messages) == 1 else "Commonest cause"
    return "".join(f"{label}: {shorten(message, _MESSAGE_CHARS)}" for message, _ in messages.top(1))


def _them(count: int) -> str:
    return "it" if count == 1 else "them"
