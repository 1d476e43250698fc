"""Which words of one passage another holds, whatever their ids, titles and chunk boundaries.

Two cuts of one text agree until one of them ends. Look-alikes (a shared footer, a filled-in template, last year's
version) don't: on one side of what they share, both go on with words of their own.

A text is held under another id, without its title, inside a larger chunk, or under an added heading. So is a light edit
under the same id that keeps the query's words. The same id on other text is not, as positional ids give after
re-indexing, and neither is the same text under another title.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice

from recap_audit.state.records import Passage
from recap_audit.text.sameness import MIN_PART_CHARS, squash
from recap_audit.text.sentences import sentences
from recap_audit.text.tokens import STOP_WORDS, stem, words

_RUN = 4  # words in a row that count as shared text
_WORDS_PER_SLIP = 50  # another parser leaves a stray page number or footnote mark
_EDGE_WORDS = 20  # room for a title or a cut word
_MAX_HEADING_CHARS = 300
_EDITED = 0.7  # the share of words that an edit under the same id keeps

Places = frozenset[int]  # positions in `Text.words`


class Text:
    """A passage, split up for matching."""

    def __init__(self, passage: Passage) -> None:
        self.passage = passage
        self.body = passage.text if passage.text.strip() else passage.title
        self.squashed = squash(self.body)
        self.shared_with: dict[tuple[Text, frozenset[str]], Places] = {}  # what `shared` has worked out

    @cached_property
    def sentences(self) -> list[list[str]]:
        return [found for sentence in sentences(self.body) if (found := words(sentence))] or [[self.body]]

    @cached_property
    def words(self) -> list[str]:
        return [word for sentence in self.sentences for word in sentence]

    @cached_property
    def line(self) -> str:
        return f" {' '.join(self.words)} "

    @cached_property
    def places(self) -> Places:
        return frozenset(range(len(self.words)))

    @cached_property
    def runs(self) -> dict[str, list[int]]:
        """Each run of words, and where it starts."""
        starts: dict[str, list[int]] = {}
        for start, run in enumerate(map(" ".join, zip(*(self.words[at:] for at in range(_RUN)), strict=False))):
            starts.setdefault(run, []).append(start)
        return starts

    @cached_property
    def edges(self) -> tuple[list[str], list[str]]:
        """The runs of words near its start, and those near its end."""
        reach, last = _EDGE_WORDS + len(self.words) // _WORDS_PER_SLIP, len(self.words) - _RUN
        return (
            [run for run, starts in self.runs.items() if starts[0] <= len(self.heading) + reach],
            [run for run, starts in self.runs.items() if starts[-1] >= last - reach],
        )

    @cached_property
    def heading(self) -> list[str]:
        """A short first line, such as splitters put before each chunk."""
        first, _, rest = self.body.strip().partition("\n")
        return words(first) if len(first) <= _MAX_HEADING_CHARS and len(rest) > len(first) else []

    @cached_property
    def terms(self) -> frozenset[str]:
        return frozenset(stem(word) for word in set(self.words) - STOP_WORDS)

    @cached_property
    def title(self) -> frozenset[str]:
        return frozenset(words(self.passage.title))


def held(text: Text, others: Iterable[Text], asked: frozenset[str] = frozenset()) -> Places:
    """The words of `text` that `others` hold between them. `asked` is the query's terms."""
    found: Places = frozenset()
    for other in others:
        found |= shared(text, other, asked)
        if found and len(found) == len(text.words):
            break
    return found


def mostly_held(text: Text, others: Iterable[Text]) -> bool:
    """Whether `others` hold at least half of `text`. It is quick even for hundreds of others."""
    return 2 * len(held(text, _overlapping(text, others))) >= len(text.words)


def same_texts(texts: Sequence[Text]) -> list[list[int]]:
    """Positions in `texts`, grouped so that each group is one text in several cuts, the longest first.

    A text starts a group only if the earlier groups lack most of it, so neighbours that merely overlap stay apart.
    """
    groups: list[list[int]] = []
    # Sorted by content, so that the groups don't depend on which run is the base.
    for at in sorted(range(len(texts)), key=lambda at: (-len(texts[at].squashed), texts[at].squashed)):
        overlaps = [shared(texts[at], texts[group[0]]) for group in groups]
        if 2 * len(frozenset().union(*overlaps)) > len(texts[at].words):
            groups[overlaps.index(max(overlaps, key=len))].append(at)
        else:
            groups.append([at])
    return groups


def shared(text: Text, other: Text, asked: frozenset[str] = frozenset()) -> Places:
    """The words of `text` that `other` holds. `asked` is the query's terms, which an edit must keep."""
    key = other, asked if text.passage.id == other.passage.id else frozenset()
    if key not in text.shared_with:
        text.shared_with[key] = _shared(text, *key)
    return text.shared_with[key]


def _overlapping(text: Text, others: Iterable[Text]) -> Iterator[Text]:
    """If two cuts overlap by half of the shorter, one holds the other's middle."""
    middle = _middle(text)
    return (
        other
        for other in others
        if middle in other.squashed or _middle(other) in text.squashed or other.passage.id == text.passage.id
    )


def _middle(text: Text) -> str:
    half = len(text.squashed) // 2
    return text.squashed[max(0, half - 8) : half + 8]


def _shared(text: Text, other: Text, asked: frozenset[str]) -> Places:
    same_id = text.passage.id == other.passage.id
    if not (text.squashed and other.squashed):  # only here does the id alone decide
        return text.places if same_id else frozenset()
    if text.squashed == other.squashed:
        return text.places if same_id or not _clash(text.title, other.title) else frozenset()
    if len(text.squashed) >= MIN_PART_CHARS and text.squashed in other.squashed:
        return text.places
    if _could_be_cuts(text, other) and (common := text.runs.keys() & other.runs.keys()):
        places = _covered(text, common)
        if _are_cuts_of_one_text(text, other, places, common):
            return places
    return text.places if same_id and _is_edit(text, other, asked) else frozenset()


def _could_be_cuts(text: Text, other: Text) -> bool:
    """A quick test: what two cuts share reaches the start of one of them, and the end of one."""
    return all(
        not (other.runs.keys().isdisjoint(mine) and text.runs.keys().isdisjoint(theirs))
        for mine, theirs in zip(text.edges, other.edges, strict=True)
    )


def _covered(text: Text, runs: set[str]) -> Places:
    return frozenset(place for run in runs for start in text.runs[run] for place in range(start, start + _RUN))


def _clash(name: frozenset[str], other: frozenset[str]) -> bool:
    """One text under two titles is two documents, such as the same terms for two products."""
    return not (name <= other or other <= name)


def _is_edit(text: Text, other: Text, asked: frozenset[str]) -> bool:
    """Positional ids get reused for a neighbour, which may be much alike but is about something else."""
    before, after = set(text.words), set(other.words)
    lost = {stem(word) for word in before} - {stem(word) for word in after | other.title}
    alike = len(before & after) >= _EDITED * len(before | after)
    return alike and lost.isdisjoint(asked) and not _clash(text.title, other.title)


def _are_cuts_of_one_text(text: Text, other: Text, places: Places, common: set[str]) -> bool:
    run, at = _longest_stretch(text, common)
    others_at, others_places = other.runs[run][0], _covered(other, common)
    slips = len(places) // _WORDS_PER_SLIP
    sides = (
        (range(at), range(others_at)),
        (range(at, len(text.words)), range(others_at, len(other.words))),
    )
    own = [
        (_own_words(text, other, mine, places, slips + 1), _own_words(other, text, theirs, others_places, slips + 1))
        for mine, theirs in sides
    ]
    if not any(map(any, own)):
        return not _clash(text.title or frozenset(text.heading), other.title or frozenset(other.heading))
    return sum(map(min, own)) <= slips


def _own_words(text: Text, other: Text, side: range, shared: Places, most: int) -> int:
    """Unshared words, up to `most`. Not counted: a heading, the other's title, and a word that a chunk's edge cut."""
    own = (
        place
        for place in side
        if not (place in shared or place < len(text.heading) or text.words[place] in other.title)
        and not (place in (0, len(text.words) - 1) and _is_cut(text.words[place], other, at_start=place == 0))
    )
    return len(list(islice(own, most)))


def _is_cut(piece: str, other: Text, at_start: bool) -> bool:
    return (f"{piece} " if at_start else f" {piece}") in other.line


def _longest_stretch(text: Text, common: set[str]) -> tuple[str, int]:
    """The first run of the longest shared stretch, and its start."""
    runs = {start: run for run in common for start in text.runs[run]}
    lengths: dict[int, int] = {}
    for start in sorted(runs, reverse=True):
        lengths[start] = lengths.get(start + 1, 0) + 1
    at = max(lengths, key=lengths.__getitem__)
    return runs[at], at
