"""The scorer's fitted logistic regressions and thresholds, kept as plain JSON."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from recap_audit.errors import SetupError

Floats = NDArray[np.floating[Any]]
Features = Mapping[str, NDArray[Any] | float]  # a value for each row, or one for all rows

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
WEIGHTS_VARIABLE = "RECAP_LOCAL_WEIGHTS"
WITH_ENCODER = "+encoder"  # ends the name of a model or threshold that is used with a sentence encoder


class Input(NamedTuple):
    """One input of a model. It is held to the range seen in fitting, so unusual text can't send a score astray."""

    weight: float
    low: float = -1e9
    high: float = 1e9


@dataclass(frozen=True)
class Model:
    """A logistic regression. Called with features, it gives a chance for each row."""

    inputs: Mapping[str, Input]
    bias: float

    def __call__(self, features: Features) -> Floats:
        weights, low, high = self._columns
        odds = np.clip(as_matrix(features, list(self.inputs)), low, high) @ weights + self.bias
        return 1 / (1 + np.exp(-np.clip(odds, -30, 30)))

    @cached_property
    def _columns(self) -> Floats:
        return np.array(list(self.inputs.values())).reshape(-1, 3).T


@dataclass(frozen=True)
class Weights:
    """All that is fitted: the `models` and the `thresholds`, each by name."""

    models: Mapping[str, Model]
    thresholds: Mapping[str, float]

    def to_json(self) -> str:
        """The text of a weights file, with a line for each input."""

        def entry(name: str, model: Model) -> str:
            inputs = (f'  "{key}": {json.dumps([round(x, 4) for x in one])}' for key, one in model.inputs.items())
            return f' "{name}": {{"bias": {model.bias:.4f}, "inputs": {{\n' + ",\n".join(inputs) + "}}"

        thresholds = json.dumps({name: round(value, 4) for name, value in self.thresholds.items()})
        models = ",\n".join(entry(name, model) for name, model in self.models.items())
        return f'{{"thresholds": {thresholds},\n"models": {{\n{models}\n}}}}\n'

    @classmethod
    def from_json(cls, text: str) -> Self:
        """The weights that `to_json` wrote as `text`."""
        stored = json.loads(text)
        models = {
            name: Model({key: Input(*one) for key, one in model["inputs"].items()}, model["bias"])
            for name, model in stored["models"].items()
        }
        return cls(models, stored["thresholds"])

    @cached_property
    def digest(self) -> str:
        """A short hash of the weights."""
        return hashlib.blake2b(self.to_json().encode(), digest_size=8).hexdigest()


def default_weights() -> Weights:
    """The shipped weights, or those in the file that the environment variable RECAP_LOCAL_WEIGHTS names."""
    path = Path(os.environ.get(WEIGHTS_VARIABLE) or WEIGHTS_FILE)
    try:
        return _read(path, path.stat().st_mtime_ns)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise SetupError(
            f"Can't read the local engine's weights from {path} ({error!r}). "
            f"{WEIGHTS_VARIABLE} must name a file written by `python -m recap_audit.bench.fit`."
        ) from error


@lru_cache(maxsize=4)
def _read(path: Path, _modified: int) -> Weights:
    return Weights.from_json(path.read_text(encoding="utf-8"))


def as_matrix(features: Features, names: list[str]) -> Floats:
    """A column for each of `names`. If every feature is a single number, there is one row."""
    rows = next((len(values) for values in features.values() if isinstance(values, np.ndarray)), 1)
    matrix = np.empty((rows, len(names)))
    for column, name in enumerate(names):
        matrix[:, column] = features[name]
    return matrix


def logit(chance: Any) -> Any:
    """The log-odds of `chance`, which is first kept away from 0 and 1."""
    bounded = np.minimum(np.maximum(chance, 1e-4), 1 - 1e-4)
    return np.log(bounded / (1 - bounded))
