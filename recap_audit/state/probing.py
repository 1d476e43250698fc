"""Which anchors are still worth a probe."""

from collections.abc import Sequence

from recap_audit.state.records import Anchor, Probe


def normalize(text: str) -> str:
    return " ".join(text.casefold().split())


def untried_anchors(anchors: Sequence[Anchor], probes: Sequence[Probe]) -> list[Anchor]:
    """Promising anchors that stand in no probe yet."""
    asked = "\n".join(normalize(probe.question) for probe in probes)
    return [anchor for anchor in anchors if anchor.promising and normalize(anchor.text) not in asked]
