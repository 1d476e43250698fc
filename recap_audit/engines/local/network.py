"""Small fitted networks, kept as plain JSON and evaluated with numpy."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Features = Mapping[str, NDArray[Any] | float]  # a value for each row, or one for all

WEIGHTS_FILE = Path(__file__).with_name("weights.json")


def as_matrix(features: Features, names: Sequence[str]) -> Floats:
    rows = next(len(values) for values in features.values() if isinstance(values, np.ndarray))
    matrix = np.empty((rows, len(names)))
    for column, name in enumerate(names):
        matrix[:, column] = features[name]
    return matrix


def logit(probability: Any) -> Any:
    bounded = np.minimum(np.maximum(probability, 1e-4), 1 - 1e-4)
    return np.log(bounded / (1 - bounded))


@dataclass(frozen=True, eq=False)
class Network:
    """A logistic regression with one small hidden layer beside it."""

    inputs: list[str]
    low: Floats  # inputs are held to the range seen in fitting, so unusual text can't send a score astray
    high: Floats
    linear: Floats
    hidden: Floats
    hidden_bias: Floats
    output: Floats
    bias: Floats

    def __call__(self, features: Features) -> Floats:
        return self.predict(as_matrix(features, self.inputs))

    def predict(self, matrix: Floats) -> Floats:
        held = np.clip(matrix, self.low, self.high)
        odds = held @ self.linear + np.tanh(held @ self.hidden + self.hidden_bias) @ self.output + self.bias
        return 1 / (1 + np.exp(-np.clip(odds, -30, 30)))


Weights = Mapping[str, Network]  # direct, anchor, link, served and candidate


def to_json(weights: Weights) -> str:
    def normalize(value: Any) -> Any:
        if isinstance(value, list):
            return value
        return [normalize(row) for row in value] if value.ndim else float(f"{value:.5g}")

    networks = (
        f'"{name}": {json.dumps({field: normalize(value) for field, value in vars(network).items()})}'
        for name, network in weights.items()
    )
    return "{\n" + ",\n".join(networks) + "\n}\n"


def from_json(text: str) -> Weights:
    return {
        name: Network(fields.pop("inputs"), **{field: np.array(value) for field, value in fields.items()})
        for name, fields in json.loads(text).items()
    }


def digest(weights: Weights) -> str:
    return hashlib.blake2b(to_json(weights).encode(), digest_size=8).hexdigest()


@cache
def shipped_weights() -> Weights:
    return from_json(WEIGHTS_FILE.read_text(encoding="utf-8"))
