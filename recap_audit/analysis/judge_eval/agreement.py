"""How far raters agree, beyond what chance would give. A kappa is None where everyone gave one and the same label."""

from collections import Counter
from collections.abc import Hashable, Sequence


def cohen_kappa(first: Sequence[Hashable], second: Sequence[Hashable]) -> float | None:
    """Two raters' labels for the same items."""
    agreed = sum(one == other for one, other in zip(first, second, strict=True))
    others = Counter(second)
    by_chance = sum(count * others[label] for label, count in Counter(first).items())
    return _beyond_chance(agreed / len(first), by_chance / len(first) ** 2) if first else None


def fleiss_kappa(items: Sequence[Sequence[Hashable]]) -> float | None:
    """Each item's labels, from the same number of raters. None for fewer than two."""
    if len({len(labels) for labels in items}) > 1:
        raise ValueError("Every item needs the same number of ratings.")
    if not items or len(items[0]) < 2:
        return None
    used = Counter(label for labels in items for label in labels)
    by_chance = sum(count**2 for count in used.values()) / used.total() ** 2
    return _beyond_chance(sum(map(pairwise_agreement, items)) / len(items), by_chance)


def pairwise_agreement(labels: Sequence[Hashable]) -> float:
    """The share of pairs, among two or more labels, that are equal."""
    return sum(count * (count - 1) for count in Counter(labels).values()) / (len(labels) * (len(labels) - 1))


def _beyond_chance(observed: float, by_chance: float) -> float | None:
    return None if by_chance == 1 else (observed - by_chance) / (1 - by_chance)
