"""Coverage against context tokens: the geometry of an SVG plot, and a rough one in characters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import NamedTuple

from recap_audit.gate.tuning.result import CandidateResult, Tuning

_TICKS = 6
_MARK_OFFSETS = ((13, 0), (-13, 0), (10, -11), (-10, -11), (10, 11), (-10, 11))
_ROOM = 16  # a letter needs no more
_TEXT_ROWS, _TEXT_COLUMNS = 12, 56


class Point(NamedTuple):
    mark: str
    title: str
    kind: str  # current, recommended or other
    x: float
    y: float
    low: float
    high: float
    mark_at: tuple[float, float] = (0, 0)


@dataclass(frozen=True)
class Axis:
    """Round ticks that take in some values, laid out from `start` to `end` on the page."""

    ticks: list[float]
    start: float
    end: float

    @classmethod
    def around(cls, values: Sequence[float], least_span: float, start: float, end: float) -> "Axis":
        low, high = min(values), max(max(values), min(values) + least_span)
        power = 10.0 ** math.floor(math.log10((high - low) / _TICKS))
        step = next(size * power for size in (1, 2, 5, 10) if size * power * _TICKS >= high - low)
        return cls([n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)], start, end)

    def __call__(self, value: float) -> float:
        share = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return round(self.start + share * (self.end - self.start), 1)


class Plot:
    """What templates/tuning.html draws. A whisker is the paired interval of the change from the current retriever."""

    width, height = 760, 400

    def __init__(self, found: Tuning) -> None:
        places = [(one.tokens or 0, one.coverage or 0, *_whisker(one)) for one in found.measured]
        self.x = Axis.around([0, *(place[0] for place in places)], 10, 64, self.width - 24)
        self.y = Axis.around([value for place in places for value in place[1:]], 0.05, self.height - 52, 16)
        recommended = {one.candidate for one in (found.best, found.cheapest) if one}
        points = [
            Point(
                mark(at),
                f"{one.name}: coverage {coverage:.3f}, {tokens:,.0f} tokens",
                "current" if one.is_current else "recommended" if one.name in recommended else "other",
                self.x(tokens),
                self.y(coverage),
                self.y(low),
                self.y(high),
            )
            for at, (one, (tokens, coverage, low, high)) in enumerate(zip(found.measured, places, strict=True))
        ]
        self.points = _with_marks_apart(points)

    @property
    def frontier(self) -> str:
        """The candidates that nothing smaller beats, as the points of a polyline."""
        kept: list[Point] = []
        for point in sorted(self.points, key=lambda point: (point.x, point.y)):
            if not kept or point.y < kept[-1].y:
                kept.append(point)
        return " ".join(f"{point.x},{point.y}" for point in kept)


def mark(position: int) -> str:
    """A candidate's letter, by its place in the table: A to Z, then AA."""
    rounds, letter = divmod(position, len(ascii_uppercase))
    return (mark(rounds - 1) if rounds else "") + ascii_uppercase[letter]


def text_plot(candidates: Sequence[CandidateResult]) -> list[str]:
    """Lines in which each of `candidates` is its letter. One that would hide another moves to the right."""
    x = Axis.around([0, *(one.tokens or 0 for one in candidates)], 10, 0, _TEXT_COLUMNS)
    y = Axis.around([one.coverage or 0 for one in candidates], 0.05, _TEXT_ROWS, 0)
    rows = [""] * (_TEXT_ROWS + 1)
    for column, row, letter in sorted(
        (round(x(one.tokens or 0)), round(y(one.coverage or 0)), mark(at)) for at, one in enumerate(candidates)
    ):
        rows[row] = rows[row].ljust(column) + letter
    labels = {0: f"{y.ticks[-1]:.2f}", _TEXT_ROWS: f"{y.ticks[0]:.2f}"}
    return [
        "Coverage",
        *(f"{labels.get(at, ''):>5} |{row}" for at, row in enumerate(rows)),
        f"{'':>5} +{'-' * (_TEXT_COLUMNS + 1)}",
        f"{'':>7}0{'tokens a query':^{_TEXT_COLUMNS - 8}}{x.ticks[-1]:>8,.0f}",
    ]


def _with_marks_apart(points: Sequence[Point]) -> list[Point]:
    """Each letter goes on the side of its point that is furthest from other points and letters."""
    placed: list[Point] = []
    for point in points:
        taken = [*((one.x, one.y) for one in points if one is not point), *(one.mark_at for one in placed)]
        sides = [(point.x + right, point.y + down) for right, down in _MARK_OFFSETS]
        room = [min([_ROOM, *(math.dist(side, other) for other in taken)]) for side in sides]
        placed.append(point._replace(mark_at=sides[room.index(max(room))]))
    return placed


def _whisker(one: CandidateResult) -> tuple[float, float]:
    coverage = one.coverage or 0
    ends = (one.change.low - one.change.mean, one.change.high - one.change.mean) if one.change else (0, 0)
    return max(0, coverage + ends[0]), min(1, coverage + ends[1])
