"""Fits one of the local engine's small networks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recap_audit.engines.local.network import Floats, Network

FOLDS = 4
HIDDEN_UNITS = 6
LINEAR_PENALTY = 6.0
HIDDEN_PENALTY = 12.0


@dataclass(frozen=True)
class Rows:
    """What one query teaches one network."""

    inputs: list[str]
    matrix: Floats
    labels: NDArray[np.bool_]
    dataset: str
    fold: int
    weight: float


def fit_folds(tables: Sequence[Rows]) -> list[Network]:
    """A network for each fold, fitted on the other folds."""
    sizes = [len(table.labels) for table in tables]
    matrix = np.concatenate([table.matrix for table in tables], dtype=np.float32)
    labels = np.concatenate([table.labels for table in tables])
    folds = np.repeat([table.fold for table in tables], sizes)
    weights = np.repeat([table.weight for table in tables], sizes)
    inputs, random = tables[0].inputs, np.random.default_rng(0)

    # Most rows are plain negatives. A sample of those, weighted up, teaches as much.
    share = np.where(labels, 1, min(1, 20_000 / len(labels)))
    kept = random.random(len(labels)) < share
    rough = _fit(inputs, matrix[kept], labels[kept], (weights / share)[kept], units=0, seed=0)
    share = np.where(labels, 1, np.clip(30 * rough.predict(matrix), min(1, 8_000 / len(labels)), 1))
    kept = random.random(len(labels)) < share
    chosen = [kept & (folds != fold) for fold in range(FOLDS)]
    return [
        _fit(inputs, matrix[rows], labels[rows], (weights / share)[rows], HIDDEN_UNITS, seed=fold)
        for fold, rows in enumerate(chosen)
    ]


def averaged(networks: Sequence[Network]) -> Network:
    """One network whose log-odds are the mean of theirs."""
    return Network(
        inputs=networks[0].inputs,
        low=np.min([network.low for network in networks], axis=0),
        high=np.max([network.high for network in networks], axis=0),
        linear=np.mean([network.linear for network in networks], axis=0),
        hidden=np.hstack([network.hidden for network in networks]),
        hidden_bias=np.hstack([network.hidden_bias for network in networks]),
        output=np.hstack([network.output for network in networks]) / len(networks),
        bias=np.mean([network.bias for network in networks], axis=0),
    )


def _fit(
    inputs: list[str], matrix: Floats, labels: NDArray[np.bool_], weights: Floats, units: int, seed: int
) -> Network:
    from scipy.optimize import minimize
    from scipy.special import expit

    mean, scale = matrix.mean(axis=0), np.maximum(matrix.std(axis=0), 0.05)
    x = np.column_stack([(matrix - mean) / scale, np.ones(len(matrix))]).astype(np.float32)
    weights = weights.astype(np.float32)
    width = x.shape[1]
    penalty = np.full(width + units * (width + 1), HIDDEN_PENALTY)
    penalty[:width] = [LINEAR_PENALTY] * (width - 1) + [0]
    penalty[len(penalty) - units :] = LINEAR_PENALTY / 2

    def split(values: Floats) -> tuple[Floats, Floats, Floats]:
        linear, hidden, output = np.split(values.astype(np.float32), [width, width * (units + 1)])
        return linear, hidden.reshape(width, units), output

    def loss(values: Floats) -> tuple[float, Floats]:
        linear, hidden, output = split(values)
        inner = np.tanh(x @ hidden)
        odds = x @ linear + inner @ output
        error = weights * (expit(odds) - labels)
        back = error[:, None] * output * (1 - inner * inner)
        gradient = np.concatenate([error @ x, (x.T @ back).ravel(), error @ inner])
        cost = np.sum(weights * (np.logaddexp(0, odds) - odds * labels), dtype=np.float64)
        return float(cost + penalty @ values**2 / 2), gradient + penalty * values

    start = np.random.default_rng(seed).normal(0, 0.1, len(penalty))
    linear, hidden, output = split(minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 150}).x)
    return Network(
        inputs=inputs,
        low=matrix.min(axis=0),
        high=matrix.max(axis=0),
        linear=linear[:-1] / scale,
        hidden=hidden[:-1] / scale[:, None],
        hidden_bias=hidden[-1] - (mean / scale) @ hidden[:-1],
        output=output,
        bias=np.array([linear[-1] - (mean / scale) @ linear[:-1]]),
    )
