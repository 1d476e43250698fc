"""Fits the scorer's models in turn, each on what the earlier ones say, and then chooses its thresholds."""

from collections.abc import Iterator, Sequence
from statistics import fmean

import numpy as np

from recap_audit.bench.fit.examples import MAX_CHAIN, Example, next_steps
from recap_audit.bench.fit.regression import Rows, Table
from recap_audit.engines.local.links import link_features
from recap_audit.engines.local.scoring import Scores
from recap_audit.engines.local.verdicts import MAX_LEADS
from recap_audit.engines.local.weights import WITH_ENCODER, Model, Weights
from recap_audit.text.encoders import Encoder

FALSE_ALARMS = 0.02  # the share of answered queries that may read as having no evidence, in any one corpus
LEAD_PRECISION = 0.3  # the share of gaps that are to be real, as a mean over corpora
_LEAD_THRESHOLDS = np.arange(0.1, 0.305, 0.01).tolist()


def fit_weights(
    examples: Sequence[Example], encoder: Encoder | None = None, encoded: Sequence[Example] = ()
) -> Weights:
    """All models and thresholds, from `examples` alone. Those for `encoder` come from the fewer `encoded` ones."""
    models: dict[str, Model] = {}
    thresholds: dict[str, float] = {}
    weights = Weights(models, thresholds)

    def scored(chosen: Sequence[Example], using: Encoder | None = None) -> list[tuple[Example, Scores]]:
        return [(one, Scores(one.passages, one.matches, weights, one.served, using, ranks=one.ranks)) for one in chosen]

    bridges = [Rows(*bridge, one.corpus, one.weight) for one in examples for bridge in one.bridges]
    models["bridge"] = Table(bridges).fit()
    pools, served = scored(examples), scored([one.served_only for one in examples])
    sets = [*pools, *served]
    models["match"] = Table([Rows(o.matches.features, o.is_evidence, o.corpus, o.weight) for o, _ in sets]).fit()
    models["link"] = Table([rows for pair in pools for rows in _link_rows(*pair)]).fit()
    models["evidence"] = Table([Rows(s.evidence_features, o.is_evidence, o.corpus, o.weight) for o, s in sets]).fit()
    models["missed"] = Table([_missed_rows(*pair) for pair in pools]).fit_calibrated()
    thresholds["lead"] = _lead_threshold([(one, scores) for one, scores in pools if one.is_plain])
    stages: dict[str, tuple[list[tuple[Example, Scores]], Encoder | None]] = {"": (pools, None)}
    if encoder:
        pools = scored(encoded, encoder)
        sets = [*pools, *scored([one.served_only for one in encoded], encoder)]
        evidence = [Rows(s.encoder_features, o.is_evidence[s.encoded], o.corpus, o.weight) for o, s in sets]
        models[f"evidence{WITH_ENCODER}"] = Table(evidence).fit()
        models[f"missed{WITH_ENCODER}"] = Table([_missed_rows(*pair) for pair in pools]).fit_calibrated()
        stages[WITH_ENCODER] = (pools, encoder)

    for suffix, (pairs, using) in stages.items():
        answered = [(one, scores) for one, scores in pairs if one.is_plain and one.is_evidence[: one.served].any()]
        deleted = scored([other for one, _ in answered for other in one.unanswered], using)
        rows = [Rows(s.answered_features, np.array([o.is_evidence.any()]), o.corpus, 1) for o, s in answered + deleted]
        models[f"answered{suffix}"] = Table(rows).fit(penalty=2)
        by_corpus = ([s.answered for o, s in answered if o.corpus == name] for name in {o.corpus for o, _ in answered})
        thresholds[f"answered{suffix}"] = min(float(np.quantile(chances, FALSE_ALARMS)) for chances in by_corpus)
    return Weights.from_json(weights.to_json())  # rounded as in the file


def _link_rows(example: Example, scores: Scores) -> Iterator[Rows]:
    """The evidence that matches best is the source. A next step is evidence that is connected to it."""
    if not example.is_evidence.any():
        return
    matches, source = example.matches, int(np.argmax(scores.alone * example.is_evidence))
    features = link_features(matches, source, scores.bridges(source))
    is_step = example.is_evidence & np.asarray(features["connected"]) & next_steps(matches, source)
    labels = is_step & (example.is_evidence.sum() <= MAX_CHAIN)
    yield Rows(features, labels, example.corpus, example.weight, np.arange(len(labels)) != source)


def _missed_rows(example: Example, scores: Scores) -> Rows:
    rows = scores.encoded if scores.encoder else np.arange(len(example.passages))
    features = scores.missed_features(scores.encoder is not None)
    return Rows(features, example.is_missed[rows], example.corpus, example.weight, rows >= example.served)


def _lead_threshold(pairs: Sequence[tuple[Example, Scores]]) -> float:
    """The lowest threshold at which the gaps have `LEAD_PRECISION`. An encoder's chances mean the same."""
    leads: dict[str, list[tuple[float, bool]]] = {}
    for example, scores in pairs:
        best = example.served + np.argsort(-scores.missed[example.served :], kind="stable")[:MAX_LEADS]
        leads.setdefault(example.corpus, []).extend(zip(scores.missed[best], example.is_missed[best], strict=True))

    def precision(corpus: str, threshold: float) -> float:
        listed = [is_real for chance, is_real in leads[corpus] if chance >= threshold]
        return (sum(listed) + threshold) / (len(listed) + 1)

    enough = (bar for bar in _LEAD_THRESHOLDS if fmean(precision(corpus, bar) for corpus in leads) >= LEAD_PRECISION)
    return next(enough, _LEAD_THRESHOLDS[-1])
