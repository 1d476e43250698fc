"""What differs between two runs' settings or fingerprints, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

from recap_audit.text.excerpts import shorten

_SHOWN = 6


def differences(old: Any, new: Any, name: str = "") -> list[str]:
    """Such as ["settings.depth: 50, now 10"]."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        keys = dict.fromkeys([*old, *new])
        return [line for key in keys for line in differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))]
    return [] if old == new else [f"{name}: {shorten(repr(old), 80)}, now {shorten(repr(new), 80)}"]


def listed(lines: Sequence[str]) -> str:
    return "; ".join(lines[:_SHOWN]) + ("; and more" if len(lines) > _SHOWN else "")
