"""The retrievers that `tune` tries."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from statistics import median
from typing import Any, NamedTuple

from recap_audit.errors import SetupError
from recap_audit.gate.indexes import EMBEDS, Setup
from recap_audit.inputs.chunks import MIN_CHUNK_SIZE
from recap_audit.retrievers.builtin import check_search
from recap_audit.retrievers.source import RetrieverSource
from recap_audit.runs.run import Run

MOST_CANDIDATES = 100
_USUAL_K = 10
_MOST_NEIGHBOURS = 10
_USUAL_SEARCHES = ("hybrid", "bm25", "dense")
_SMALLEST_USUAL_CHUNK = 200
_QUERIES_READ = 50


@dataclass(frozen=True, eq=False)
class CandidateSpec:
    """A retriever at one k. `retriever` is a RetrieverSource still to be opened, or the user's own object."""

    name: str
    settings: dict[str, Any]
    retriever: Any

    @property
    def k(self) -> int | None:
        k: int | None = self.settings["k"]
        return k


class Choices(NamedTuple):
    """The values that the user asked for. An empty list was not given."""

    k: list[int]
    search: list[str]
    chunk_size: list[int]
    neighbours: list[int]

    @classmethod
    def of(cls, **given: Any) -> "Choices":
        """From single values or lists of them, checked."""
        choices = cls(**{name: _listed(value) for name, value in given.items()})
        for search in choices.search:
            check_search(search)
        _check_range("k", choices.k, 1, 10_000)
        _check_range("A chunk size", choices.chunk_size, MIN_CHUNK_SIZE, 10_000_000)
        _check_range("The number of neighbours", choices.neighbours, 0, _MOST_NEIGHBOURS)
        return choices


class _Variant(NamedTuple):
    search: str
    k: int
    chunk_size: int | None
    neighbours: int = 0


def index_candidates(run: Run, today: RetrieverSource, choices: Choices) -> list[CandidateSpec]:
    """Variants of the built-in index `today`: every combination of `choices`, or without any, the usual changes."""
    setup = Setup.of_run(run.manifest)
    current = _Variant(today.search, setup.k or _usual_k(run), today.chunk_size)
    if any(choices):
        lists: Sequence[list[Any]] = (choices.search, choices.k, choices.chunk_size, choices.neighbours)
        values = [given or [own] for given, own in zip(lists, current, strict=True)]
        variants = [_Variant(*one) for one in islice(product(*values), MOST_CANDIDATES + 1)]
    else:
        variants = _usual_variants(run, current, can_embed=today.embedder == "wordllama" or today.search not in EMBEDS)
    variants = list(dict.fromkeys([*([current] if setup.is_built_in else []), *variants]))
    sizes_differ = len({variant.chunk_size for variant in variants}) > 1
    return [
        CandidateSpec(
            _name(variant, sizes_differ),
            variant._asdict(),
            today.model_copy(update={"search": variant.search, "chunk_size": variant.chunk_size}),
        )
        for variant in variants
    ]


def application_candidates(run: Run, retrievers: Any, choices: Choices) -> list[CandidateSpec]:
    """Each of the user's `retrievers` at each k: one, a list, or a mapping from names."""
    current = Setup.of_run(run.manifest).k or _usual_k(run)
    return [
        CandidateSpec(f"{name}, k {k}", {"retriever": name, "k": k}, retriever)
        for name, retriever in _named(retrievers).items()
        for k in choices.k or _around(current)
    ]


def _usual_variants(run: Run, current: _Variant, can_embed: bool) -> list[_Variant]:
    """Another chunk size means embedding the corpus again, so it is tried unasked only where that is free and quick."""
    fewer, more = max(1, current.k // 2), 2 * current.k
    searches = dict.fromkeys([current.search, *_USUAL_SEARCHES])
    variants = [current._replace(search=search, k=k) for search in searches for k in _around(current.k)]
    variants += [current._replace(k=k, neighbours=1) for k in (max(1, current.k // 3), fewer)]
    half = 100 * round((current.chunk_size or _usual_length(run)) / 200)
    if can_embed and half >= _SMALLEST_USUAL_CHUNK:
        variants += [current._replace(chunk_size=half, k=k) for k in (current.k, more)]
    if can_embed and current.chunk_size:
        variants += [current._replace(chunk_size=2 * current.chunk_size, k=k) for k in (fewer, current.k)]
    return variants


def _around(k: int) -> list[int]:
    return list(dict.fromkeys([max(1, k // 2), k, 2 * k]))


def _usual_k(run: Run) -> int:
    sizes = [len(result.initial_ids) for result in islice(run, _QUERIES_READ) if result.initial_ids]
    return round(median(sizes)) if sizes else _USUAL_K


def _usual_length(run: Run) -> float:
    served = (run.documents(result, result.initial_ids).values() for result in islice(run, _QUERIES_READ))
    return median([len(passage.text) for passages in served for passage in passages] or [0])


def _name(variant: _Variant, with_size: bool) -> str:
    parts = [variant.search, f"k {variant.k}"]
    if with_size and variant.chunk_size:
        parts.append(f"chunks of {variant.chunk_size}")
    if variant.neighbours:
        parts.append(f"±{variant.neighbours} neighbour{'s' * (variant.neighbours > 1)}")
    return ", ".join(parts)


def _named(retrievers: Any) -> dict[str, Any]:
    if isinstance(retrievers, Mapping):
        return {str(name): retriever for name, retriever in retrievers.items()}
    listed = retrievers if isinstance(retrievers, list | tuple) else [] if retrievers is None else [retrievers]
    names = [getattr(one, "__name__", type(one).__name__) for one in listed]
    numbered = (name if names.count(name) == 1 else f"{name} {at}" for at, name in enumerate(names, 1))
    return dict(zip(numbered, listed, strict=True))


def _listed(value: Any) -> list[Any]:
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return list(dict.fromkeys(value if many else [] if value is None else [value]))


def _check_range(what: str, values: Sequence[Any], least: int, most: int) -> None:
    for value in values:
        if not (isinstance(value, int) and least <= value <= most):
            raise SetupError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}.")
