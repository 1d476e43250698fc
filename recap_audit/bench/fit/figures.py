"""Grades real audits of a corpus's queries against its key."""

from collections.abc import Sequence
from statistics import fmean

from recap_audit.analysis.facts import score_question, stated
from recap_audit.bench.fit.corpora import PLAIN, Corpus, Variant
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.state.records import Query

COLUMNS = (
    *("Data", "Queries", "Seen", "Surfaced (flat)", "Gaps a query", "Precision (next ranked)", "Stated", "Found"),
    *("Headlined: real", "No evidence: served", "No evidence: deleted"),
)
MAX_DELETIONS = 30


def table_row(
    corpus: Corpus, queries: Sequence[Query], engine: LocalEngine, variant: Variant = PLAIN, encoder: str | None = None
) -> list[str]:
    """The cells under `COLUMNS`, for audits of `queries` by `engine`, with the retriever's `variant` and `encoder`.

    With a key of facts, surfaced is the share of missing vital facts. With qrels it is recall, a mean over queries.
    """
    results = [corpus.audit(engine, query, variant, encoder) for query in queries]
    scores = [score_question(result, corpus.key[query.id]) for query, result in zip(queries, results, strict=True)]
    seen, flat, next_real = [], [], 0
    for query, result in zip(queries, results, strict=True):
        facts, k = corpus.key[query.id].facts, len(result.initial_ids)
        seen.append(k + len(result.candidate_ids))
        ranking = corpus.search(query.query, seen[-1], variant)
        served = stated(facts, result.initial_ids)
        missing = [fact for fact in facts if fact not in served]
        flat.append(sum(fact.vital for fact in stated(missing, ranking)))
        next_real += sum(bool(stated(missing, [doc_id])) for doc_id in ranking[k : k + len(result.gaps)])

    def total(name: str) -> int:
        return sum(getattr(score, name) for score in scores)

    def surfaced(counts: Sequence[int]) -> str:
        if corpus.has_facts:
            return _share(sum(counts), total("missing"))
        return _share(fmean((one.served + count) / one.vital for one, count in zip(scores, counts, strict=True)), 1)

    answered = [(query, result) for query, result, one in zip(queries, results, scores, strict=True) if one.served]
    deleted = [
        corpus.audit(engine, query, variant, encoder, corpus.evidence(query)) for query, _ in answered[:MAX_DELETIONS]
    ]
    return [
        corpus.name + ("" if variant.titles else " without titles"),
        str(len(queries)),
        f"{fmean(seen):.0f}",
        f"{surfaced([one.surfaced for one in scores])} ({surfaced(flat)})",
        f"{total('gaps') / len(queries):.2f}",
        f"{_share(total('real_gaps'), total('gaps'))} ({_share(next_real, total('gaps'))})",
        _share(sum(gap.confidence or 0 for result in results for gap in result.gaps), total("gaps")),
        f"{_share(total('found'), total('missing'))} of {total('missing')}",
        f"{total('real_major_gaps')} of {total('major_gaps')}",
        f"{sum(result.finding == 'no_evidence' for _, result in answered)} of {len(answered)}",
        f"{sum(result.finding == 'no_evidence' for result in deleted)} of {len(deleted)}",
    ]


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.3f}" if whole else "none"
