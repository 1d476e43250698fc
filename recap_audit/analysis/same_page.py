"""Whether two chunks come from one page, as far as their ids and metadata tell."""

import re
from collections.abc import Collection
from itertools import takewhile

from recap_audit.state.records import Passage

_NUMBERED = re.compile(r"(.+?)(#|:|[-_/.:#]chunk[-_:]?)(\d{1,6})", re.I)  # not "doc-12", which is a whole document
_SPANNED = re.compile(r"(.+)[-_:#](\d{1,9})-(\d{1,9})")  # character offsets
_SHORTEST_SPAN = 50  # less is more likely a date
_SHORT_PAGE_CHUNKS = 5
_SHORT_PAGE_CHARS = 4000
_HEADING = re.compile(r"#{1,6} +(.+)|(.{0,300}[^.!:;,。！\s])")


def are_neighbours(first: Passage, second: Passage, seen_ids: Collection[str]) -> bool:
    """Whether their ids say that one chunk follows the other.

    Args:
        first: One chunk.
        second: The other.
        seen_ids: Other ids of the corpus. A prefix that they all share, as in "doc:12", names no page.
    """
    one, other = _position(first.id), _position(second.id)
    if not (one and other) or one[0] != other[0] or first.source != second.source:
        return False
    names_a_page = "#" in first.id or first.source or not all(doc_id.startswith(one[0]) for doc_id in seen_ids)
    return bool(names_a_page) and max(one[1], other[1]) <= min(one[2], other[2]) + 1


def share_a_page(first: Passage, second: Passage, seen: Collection[Passage]) -> bool:
    """Whether they have the same source, page number and title.

    Args:
        first: One chunk.
        second: The other.
        seen: Other documents of the corpus. What they all share, such as the name of its only file, names no page.
    """
    page = _page(first)
    return bool(first.source or first.title) and page == _page(second) and any(_page(other) != page for other in seen)


def are_close(first: Passage, second: Passage, seen: Collection[Passage], seen_ids: Collection[str]) -> bool:
    """Whether they are in one section, or on one short page. Larger chunks wouldn't join distant parts of a long file.

    Args:
        first: One chunk.
        second: The other.
        seen: Other documents of the corpus.
        seen_ids: Other ids of the corpus, which show how long a page is at least.
    """
    if _page(first) != _page(second):
        return False
    one, other = _headings(first), _headings(second)
    shared = min(len(one), len(other))  # a chunk may leave out the outer headings
    if shared and one[-shared:] == other[-shared:] and (first.source or first.title):
        return True
    if not share_a_page(first, second, seen):
        return False
    titles = {chunk.title for chunk in seen if chunk.source and chunk.source == first.source}
    is_titled_section = bool(first.title) and len(titles) > 1
    return first.page is not None or is_titled_section or _is_short(first.id, [second.id, *seen_ids])


def _headings(chunk: Passage) -> list[str]:
    """The headings that the chunk starts with, innermost last. The page's own title names no section."""
    lines = takewhile(bool, map(_HEADING.fullmatch, chunk.text.split("\n\n")[:-1]))
    names = [name for line in lines if line for name in (line[1] or line[2]).split(" > ")]
    return [name for name in names if not chunk.title.startswith(name)]


def _is_short(doc_id: str, seen_ids: Collection[str]) -> bool:
    if (own := _position(doc_id)) is None:
        return False
    last = max([own[2], *(place[2] for place in map(_position, seen_ids) if place and place[0] == own[0])])
    return last <= (_SHORT_PAGE_CHUNKS if own[1] == own[2] else _SHORT_PAGE_CHARS)


def _page(chunk: Passage) -> tuple[object, ...]:
    position = _position(chunk.id)
    return chunk.source, chunk.page, chunk.title, position[0] if position and not chunk.source else None


def _position(doc_id: str) -> tuple[str, int, int] | None:
    """The page's part of the id, and where the chunk starts and ends in it."""
    if (span := _SPANNED.fullmatch(doc_id)) and int(span[3]) - int(span[2]) >= _SHORTEST_SPAN:
        return span[1], int(span[2]), int(span[3])
    numbered = _NUMBERED.fullmatch(doc_id)
    return (numbered[1] + numbered[2], int(numbered[3]), int(numbered[3])) if numbered else None
