"""Whether an anchor stands in a text, and which anchors no probe has tried."""

from collections.abc import Sequence

from recap_audit.state.records import Anchor, Probe

FIRST_RESULTS = 3  # of each probe; these are always judged


def normalize(text: str) -> str:
    return " ".join(text.casefold().split())


def contains(text: str, phrase: str) -> bool:
    """Whether `phrase` stands literally in `text`, as whole words, ignoring case and the kind of white space."""
    haystack, needle = normalize(text), normalize(phrase)
    at = haystack.find(needle) if needle else -1
    while at >= 0:
        end = at + len(needle)
        if not (_joins(haystack[at - 1 : at], needle[0]) or _joins(needle[-1], haystack[end : end + 1])):
            return True
        at = haystack.find(needle, at + 1)
    return False


def _joins(left: str, right: str) -> bool:
    """Whether two neighbouring characters are inside one word of a script that puts spaces between words."""
    return all(side.isalnum() and side < "\u0e00" for side in (left, right))


def untried_anchors(anchors: Sequence[Anchor], probes: Sequence[Probe]) -> list[Anchor]:
    """Promising anchors that stand in no probe yet."""
    asked = "\n".join(probe.question for probe in probes)
    return [anchor for anchor in anchors if anchor.promising and not contains(asked, anchor.text)]
