"""What the terminal and the page both say of a run."""

from recap_audit.analysis.causes import KS
from recap_audit.analysis.overview import Overview
from recap_audit.analysis.screening_loss import ScreeningLoss
from recap_audit.analysis.statistics import Interval
from recap_audit.report.formats import counted, percent, span
from recap_audit.runs.estimate import model_audit_cost
from recap_audit.state.records import Finding, Passage
from recap_audit.state.result import HEADLINE_CONFIDENCE, Miss
from recap_audit.state.usage import Spend
from recap_audit.text.cleaning import safe_text
from recap_audit.text.tokens import words

NO_EVIDENCE = "The corpus may lack the answer, or the retriever can't reach it."
_LOCAL_LIMIT = "The local engine compares texts but can't reason about them, and overlooks much."
_MODEL_LIMIT = "Every verdict is a model's, and covers only what its searches brought. Read the evidence."
_IDS_NAMED = 20


def headline(overview: Overview) -> str:
    """The run in one sentence. It says that there are no gaps only when every query was audited in full."""
    summary, audited, findings = overview.summary, overview.audited, overview.findings
    if not audited:
        cause = "every finished query failed" if summary.unfinished else "every query failed"
        return f"No result: {cause if summary.failed else 'no query has finished'}"
    if not overview.has_figures:
        if overview.counts.blind == audited:
            return f"No result: {'the retriever returned nothing' if overview.probes else 'no probe was run'}"
        return "No result: the probes brought no new document that was judged"
    queries = counted(audited, "query" if audited >= summary.queries else "audited query")
    if findings["missed"]:
        return f"Evidence was missed for {findings['missed']:,} of {queries}"
    if not overview.complete or overview.screening.level == "high":
        return f"Inconclusive: the audit is incomplete, and has no clear miss so far in {queries}"
    if findings["no_evidence"]:
        return f"No evidence was found for {findings['no_evidence']:,} of {queries}"
    if findings["possible"] and overview.is_local:
        return f"No clear miss, but there are leads to read for {findings['possible']:,} of {queries}"
    if findings["possible"]:
        return f"Only minor gaps were found, for {findings['possible']:,} of {queries}"
    return f"No gaps were found in {queries}"


def finding_names(overview: Overview) -> dict[Finding, str]:
    """Each finding as a short label."""
    possible = "leads only" if overview.is_local else "minor gaps only"
    return {"missed": "missed", "no_evidence": "no evidence", "possible": possible, "covered": "covered"}


def query_counts(overview: Overview) -> dict[str, tuple[str, int]]:
    """Every query once, by finding or by why it has none, as key -> (label, count). Counts of 0 are left out."""
    summary, in_part = overview.summary, overview.counts.covered_in_part
    counts: dict[str, tuple[str, int]] = {
        finding: (name, overview.findings[finding] - in_part * (finding == "covered"))
        for finding, name in finding_names(overview).items()
    }
    counts["in_part"] = ("audited in part", in_part)
    counts |= {"failed": ("failed", summary.failed), "unfinished": ("unfinished", summary.unfinished)}
    return {key: entry for key, entry in counts.items() if entry[1]}


def interval(share: Interval) -> str:
    """A share of queries with its 95% interval."""
    return f"{percent(share.mean)}, 95% interval {span(share, percent)}"


def larger_k(overview: Overview) -> str:
    """How many of the misses a larger k alone would serve. Empty if no such depth was searched."""
    causes = overview.causes
    reached = [
        f"{'at least ' * bool(causes.unknown_at[k])}{causes.served_at[k]:,} at k\u00a0=\u00a0{k}"
        for k in KS
        if k > overview.most_served and (causes.served_at[k] or not causes.unknown_at[k])
    ]
    return f"Misses that a larger k alone would mend: {', '.join(reached)}." if reached and causes.total else ""


def lesser_noun(overview: Overview) -> str:
    """What this run's engine calls a gap that does not count as missed."""
    return "lead" if overview.is_local else "minor gap"


def lesser_note(overview: Overview) -> str:
    """What such gaps are worth."""
    counts, manifest = overview.counts, overview.manifest
    if not overview.is_local:
        return "They add detail, but would not change what the asker believes or does."
    if manifest.package_version is None or manifest.mixed:  # 0.1.0 was not calibrated on documentation
        return "They are guesses to read, not findings."
    share = counts.lesser_confidence / max(1, counts.lesser)
    real = f"Roughly {round(share * 20) * 5}%" if share >= 0.05 else "Under 5%"
    return f"{real} of such leads are real, going by the engine's confidence."


def model_audit_offer(overview: Overview) -> str:
    """What auditing a local run's queries with a model would cost. Empty for any other run."""
    if not (overview.is_local and overview.audited):
        return ""
    cost = f"${max(0.01, model_audit_cost(overview.run)):,.2f}"
    return f"Auditing these queries with a model (profile lean) would cost about {cost} at GPT-4.1's prices."


def engine_limit(overview: Overview) -> str:
    """How far to trust the run's engine."""
    return _LOCAL_LIMIT if overview.is_local else _MODEL_LIMIT


def weight(miss: Miss) -> str:
    """A gap's importance and confidence, as far as it has them."""
    stated = "" if miss.confidence is None else f"confidence {confidence(miss)}"
    return ", ".join(filter(None, (miss.importance, stated)))


def confidence(miss: Miss) -> str:
    """Two decimals, never rounded up to where a lead would look like a miss. Empty if it has none."""
    if miss.confidence is None:
        return ""
    return f"{min(miss.confidence, HEADLINE_CONFIDENCE - 0.01) if miss.kind == 'lead' else miss.confidence:.2f}"


def repeats(quote: str, label: str) -> bool:
    """Whether `quote` would add little under `label`, since it is mostly the same words."""
    quoted = words(quote)
    return 3 * sum(map(set(words(label)).__contains__, quoted)) >= 2 * len(quoted)


def spending(spend: Spend) -> str:
    """Calls and tokens."""
    if not spend.calls:
        return "no model calls"
    cached = f" ({spend.cached_tokens:,} cached)" if spend.cached_tokens else ""
    return f"{counted(spend.calls, 'call')}, {spend.input_tokens:,} tokens in{cached}, {spend.output_tokens:,} out"


def screening_estimate(loss: ScreeningLoss) -> str:
    """The share of evidence that screening kept from the judge."""
    if loss.share is None:
        return "unknown: no screened document was judged as a sample"
    bounds = f"95% interval {span(loss.share, percent)}"
    return f"about {percent(loss.share.mean)} of gap evidence ({bounds}; sample of {loss.sampled:,})"


def origin(document: Passage) -> str:
    """Where a person would look for the document: its source and page."""
    page = "" if document.page is None else f"page {document.page}"
    return ", ".join(part for part in (document.source, page) if part)


def export_note(overview: Overview) -> str:
    """What `recap export` says on standard error, since not every format has room for it."""
    summary, unanswered = overview.summary, overview.findings["no_evidence"]
    counts = ", ".join(f"{count:,} {label}" for label, count in query_counts(overview).values())
    lines = [
        f"{headline(overview)}. Labelled by the engine: {overview.manifest.engine}.",
        f"Queries: {counts or 'none'}.",
        f"Not audited: {summary.failed:,} failed and {summary.unfinished:,} unfinished queries; "
        f"{summary.unjudged:,} unjudged and {summary.screened:,} screened documents.",
    ]
    if unanswered:
        ids = ", ".join(safe_text(query_id, 40) for query_id in list(overview.no_evidence)[:_IDS_NAMED])
        more = f" and {unanswered - _IDS_NAMED:,} more (see --format queries)" if unanswered > _IDS_NAMED else ""
        lines.append(f"No evidence for: {ids}{more}. {NO_EVIDENCE}")
    if overview.counts.lesser:
        lines.append(
            f"The gaps include {counted(overview.counts.lesser, lesser_noun(overview))}. {lesser_note(overview)}"
        )
    if overview.manifest.mixed:
        lines.append("The run is mixed: an upgrade changed the engine between its queries.")
    return "\n".join(lines)
