"""What the terminal and the page both say of a run."""

from recap_audit.analysis.overview import Overview
from recap_audit.analysis.remedies import Remedy, RemedyCounts
from recap_audit.analysis.screening_loss import ScreeningLoss
from recap_audit.report.formats import UNKNOWN, counted, percent, span
from recap_audit.state.records import Passage
from recap_audit.state.usage import Spend

_LOCAL_LIMIT = "The local engine matches names, numbers and wording; it can't reason about meaning. Try --model."
_MODEL_LIMIT = "Every verdict is a model's, and covers only what the probes brought. Read the evidence."

REMEDIES: dict[Remedy, tuple[str, str]] = {
    "raise_k": ("A little below the cut", "Raise k, or fetch more and rerank."),
    "far": ("Far down the ranking", "Rerank a deep list, or rewrite the query."),
    "rewrite": ("Out of the query's reach", "Rewrite or split the query."),
    "within_k": ("Within k, yet not served", "Check production's index, filters and chunks."),
    "unknown": ("Unknown", "The retriever could not look deep enough, or rank_depth is low."),
}


def headline(overview: Overview) -> str:
    """It says that there are no gaps only when every query was audited in full."""
    summary, audited = overview.summary, overview.audited
    if not audited:
        cause = "every finished query failed" if summary.unfinished else "every query failed"
        return f"No result: {cause if summary.failed else 'no query has finished'}"
    if not overview.has_figures:
        if overview.counts.blind == audited:
            return f"No result: {'the retriever returned nothing' if overview.probes else 'no probe was run'}"
        return "No result: the probes brought no new document that was judged"
    queries = counted(audited, "query" if audited >= summary.queries else "audited query")
    if overview.with_gaps:
        return f"Evidence was missed for {overview.with_gaps:,} of {queries}"
    if not overview.complete or overview.screening.level == "high":
        return f"Inconclusive: the audit is incomplete, and has 0 gaps so far in {queries}"
    return f"No gaps were found in {queries}"


def engine_limit(engine: str) -> str:
    return _LOCAL_LIMIT if engine.startswith("local") else _MODEL_LIMIT


def spending(spend: Spend) -> str:
    if not spend.calls:
        return "no model calls"
    cached = f" ({spend.cached_tokens:,} cached)" if spend.cached_tokens else ""
    return f"{counted(spend.calls, 'call')}, {spend.input_tokens:,} tokens in{cached}, {spend.output_tokens:,} out"


def closed_share(closing: RemedyCounts, k: int) -> str:
    share = closing.share(k)
    if closing.unknown[k]:
        return f"at least {percent(share)}" if share else UNKNOWN
    return percent(share)


def within_k(closing: RemedyCounts) -> str:
    """These count as closed at any larger k, though k is not why they were missed."""
    count = closing.remedies["within_k"]
    return f"{count:,} of {counted(closing.gaps, 'gap')} already within k: k is not the cause there." if count else ""


def screening_estimate(loss: ScreeningLoss) -> str:
    if loss.share is None:
        return "unknown: no screened document was judged as a sample"
    interval = f"95% interval {span(loss.share, percent)}"
    return f"about {percent(loss.share.mean)} of gap evidence ({interval}; sample of {loss.sampled:,})"


def origin(document: Passage) -> str:
    """Where a person would look for it."""
    page = "" if document.page is None else f"page {document.page}"
    return ", ".join(part for part in (document.source, page) if part)


def export_note(overview: Overview) -> str:
    summary = overview.summary
    return (
        f"{headline(overview)}. Model-labelled, engine: {overview.manifest.engine}.\n"
        f"Left out: {summary.failed:,} failed and {summary.unfinished:,} unfinished queries; "
        f"{summary.unjudged:,} unjudged and {summary.screened:,} screened documents."
    )
