"""Fits one logistic regression by Newton's method, so the same rows always give the same weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recap_audit.engines.local.weights import Features, Floats, Input, Model, as_matrix, logit
from recap_audit.errors import SetupError

PENALTY = 10.0  # on the square of each weight, with inputs scaled to a deviation of 1
_MAX_STEPS = 50


class Rows(NamedTuple):
    """What one query teaches one model: its `features` and `labels`, of which those in `chosen` count."""

    features: Features
    labels: NDArray[np.bool_]
    corpus: str
    weight: float
    chosen: NDArray[np.bool_] | slice = slice(None)


class Table:
    """The `rows` of many queries, for one model."""

    def __init__(self, rows: Sequence[Rows]) -> None:
        sizes = [len(one.labels[one.chosen]) for one in rows]
        self.labels: Floats = np.concatenate([np.zeros(0), *(one.labels[one.chosen] for one in rows)])
        if min(self.labels.sum(), (1 - self.labels).sum()) < 3:
            raise SetupError("There are too few labelled queries to fit on. Give a hundred or more.")
        self.names = list(rows[0].features)
        self.matrix = np.concatenate([as_matrix(one.features, self.names)[one.chosen] for one in rows])
        self.weights = np.repeat([one.weight for one in rows], sizes)
        self.corpora = np.repeat([one.corpus for one in rows], sizes)

    def fit(self, chosen: NDArray[np.bool_] | slice = slice(None), penalty: float = PENALTY) -> Model:
        """The model for the `chosen` rows."""
        matrix = self.matrix[chosen]
        weights, bias = _solve(matrix, self.labels[chosen], self.weights[chosen], penalty)
        inputs = map(Input, weights.tolist(), matrix.min(axis=0).tolist(), matrix.max(axis=0).tolist())
        return Model(dict(zip(self.names, inputs, strict=True)), bias)

    def fit_calibrated(self) -> Model:
        """The model for all rows, rescaled by how models did on a corpus that they were not fitted on."""
        model, odds = self.fit(), np.zeros(len(self.labels))
        for corpus in np.unique(self.corpora):
            own = self.corpora == corpus
            if len(np.unique(self.labels[~own])) < 2:
                return model
            odds[own] = logit(self.fit(~own)(dict(zip(self.names, self.matrix[own].T, strict=True))))
        (slope,), shift = _solve(odds[:, None], self.labels, self.weights, 0.01)
        inputs = {name: one._replace(weight=float(one.weight * slope)) for name, one in model.inputs.items()}
        return Model(inputs, float(model.bias * slope + shift))


def _solve(matrix: Floats, labels: Floats, weights: Floats, penalty: float) -> tuple[Floats, float]:
    mean, scale = matrix.mean(axis=0), matrix.std(axis=0) + 1e-3
    x = np.column_stack([(matrix - mean) / scale, np.ones(len(matrix))])
    penalties = np.append(np.full(len(mean), penalty), 1e-6)

    def loss(values: Floats) -> float:
        odds = x @ values
        return float(weights @ (np.logaddexp(0, odds) - odds * labels) + penalties @ values**2 / 2)

    values = np.append(np.zeros(len(mean)), logit(np.average(labels, weights=weights)))
    for _ in range(_MAX_STEPS):
        chances = 1 / (1 + np.exp(-np.clip(x @ values, -30, 30)))
        curvature = (x.T * (weights * chances * (1 - chances))) @ x + np.diag(penalties)
        step = np.linalg.solve(curvature, x.T @ (weights * (chances - labels)) + penalties * values)
        while np.abs(step).max() > 0.1 and loss(values - step) > loss(values):
            step /= 2
        values -= step
        if np.abs(step).max() < 1e-3:
            break
    return values[:-1] / scale, float(values[-1] - (mean / scale) @ values[:-1])
