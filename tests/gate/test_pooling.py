import pytest
from hypothesis import given
from hypothesis import strategies as st

from recap_audit.gate.compare import compare
from recap_audit.gate.matching import Text, held
from recap_audit.state.records import Passage
from tests.support.gate_runs import fact, result

QUERY = "Who designed the harbour bridge?"
OPENING = "Gulls nest along its girders every spring and are counted by volunteers."
KEY = "The harbour bridge was designed by Ilse Maron after a public contest."
TOLL = "A toll of two crowns was charged on carts until the war ended."
CLOSING = "Repainting takes four summers and uses nine hundred tins of red oxide."
ARTICLE = Passage(id="bridge", title="Maron Span", text=" ".join([OPENING, KEY, TOLL, CLOSING]))
DESIGNER = {"the designer": ["bridge"]}


def piece(*parts, id="new", title=""):
    return Passage(id=id, title=title, text=" ".join(parts))


@pytest.fixture
def change(run):
    def between(base, new):
        return compare(*(run([result(0, query=QUERY, **side)]) for side in (base, new))).queries[0]

    return between


def test_coverage_is_the_share_of_the_pool_that_each_first_retrieval_holds(change):
    a, b, c, d, noise = (fact(0, letter) for letter in "abcdz")
    found = change({"served": [a, b], "missed": [c], "off_topic": [noise]}, {"served": [c], "missed": [d]})
    assert (found.pool, found.base, found.new) == (4, 0.5, 0.25)
    assert (found.topics_lost, found.topics_gained) == (["about a0", "about b0"], ["about c0"])
    assert [moved.doc_id for moved in found.documents_lost] == ["a0", "b0"]


def test_a_topic_with_other_evidence_is_not_lost(change):
    a, b = fact(0, "a"), fact(0, "b")
    found = change({"served": [a, b], "topics": {"logs": ["a0", "b0"]}}, {"served": [a]})
    assert (found.new, found.topics_lost, len(found.documents_lost)) == (0.5, [], 1)


SAME = {
    "another id": [piece(ARTICLE.text, title="Maron Span")],
    "no title": [piece(ARTICLE.text)],
    "the title in the text": [piece("Maron Span:", KEY)],
    "case and spacing": [piece(ARTICLE.text.upper().replace(" ", "\n "))],
    "the chunk that matters": [piece(KEY)],
    "a chunk under a heading": [piece("From a county guide, chapter 3\n", KEY, TOLL)],
    "cut in mid-word": [piece(ARTICLE.text[40:150])],
    "the sentence in two chunks": [piece(OPENING, KEY[:30]), piece(KEY[30:], TOLL, id="other")],
    "inside a larger chunk": [piece("Ferries ran before that.", ARTICLE.text, "A tunnel is planned.", title="Guide")],
    "a shifted window": [piece(KEY, TOLL, CLOSING, "A tunnel is planned for the next decade.")],
    "an edit under the same id": [piece(ARTICLE.text.replace("public contest", "competition"), id="bridge")],
    "an id without text": [Passage(id="bridge")],
}
NOT_SAME = {
    "its id on other text": [piece("Ferries to the islands leave from the north quay.", id="bridge")],
    "only chunks that don't matter": [piece(OPENING), piece(TOLL, CLOSING, id="other")],
    "a shared footer": [piece("The rail viaduct was designed by Otto Venn.", TOLL, CLOSING)],
    "a filled-in template": [piece(ARTICLE.text.replace("Ilse Maron", "Otto Venn"))],
    "a look-alike that took its id": [piece(ARTICLE.text.replace("harbour", "canal"), id="bridge")],
    "the same text about something else": [piece(ARTICLE.text, title="Venn Viaduct")],
}


@pytest.mark.parametrize("name", [*SAME, *NOT_SAME])
def test_what_counts_as_the_same_evidence(change, name):
    found = change({"served": [ARTICLE], "topics": DESIGNER}, {"off_topic": (SAME | NOT_SAME)[name]})
    assert (found.pool, found.base, found.new) == (1, 1, name in SAME)


def test_the_judges_quote_decides_which_part_matters(change):
    base = {"missed": [ARTICLE], "topics": DESIGNER, "quotes": {"bridge": TOLL}}
    assert change(base, {"off_topic": [piece(TOLL)]}).new == 1
    assert change(base, {"off_topic": [piece(KEY)]}).new == 0
    assert change(base, {"off_topic": [piece(OPENING, KEY, CLOSING, id="bridge")]}).new == 0


def test_a_text_counts_once_however_it_is_cut(change):
    chunks = [piece(OPENING, KEY, id="1"), piece(KEY, TOLL, id="2"), piece(TOLL, CLOSING, id="3")]
    whole, cut = {"served": [ARTICLE, fact(0, "a")]}, {"served": chunks}
    assert [(found.pool, found.base, found.new) for found in (change(whole, cut), change(cut, whole))] == [
        (2, 1, 0.5),
        (2, 0.5, 1),
    ]


def test_overlapping_neighbours_stay_apart_so_that_losing_one_shows(change):
    first, second = piece(OPENING, KEY, TOLL[:25], id="1"), piece(TOLL, CLOSING, id="2")
    found = change({"served": [first, second], "topics": {"designer": ["1"], "paint": ["2"]}}, {"served": [second]})
    assert (found.pool, found.new) == (2, 0.5)


def test_smaller_chunks_do_not_hide_a_lost_topic_of_a_long_document(change):
    topics = {"the designer": ["bridge"], "years of repainting": ["bridge"]}
    found = change({"served": [ARTICLE], "topics": topics}, {"served": [piece(KEY)]})
    assert (found.base, found.new, found.topics_lost) == (1, 0.5, ["years of repainting"])


def test_the_part_that_a_log_served_is_no_credit_for_the_rest(change):
    side = {"off_topic": [piece(OPENING, KEY)], "missed": [ARTICLE]}
    verdicts = [{"doc_id": "bridge", "verdict": "NEW_TOPIC", "partial": True}]
    found = change(side | {"verdicts": verdicts}, {"off_topic": [ARTICLE]})
    assert (found.base, found.new) == (0, 1)


def test_text_without_spaces(change):
    parts = ["海鸥每年春天在桥梁上筑巢。", "港口大桥由马伦在公开竞赛后设计。", "重新粉刷需要四个夏天和九百罐油漆。"]
    base = {"served": [piece("".join(parts), id="bridge")], "topics": {"港口大桥的设计": ["bridge"]}}
    assert [change(base, {"off_topic": [piece(part)]}).new for part in parts] == [0, 1, 0]


@given(st.integers(60, 200), st.integers(0, 30))
def test_any_chunking_holds_nearly_every_word(size, overlap):
    whole = Text(ARTICLE)
    chunks = [Text(piece(ARTICLE.text[at : at + size])) for at in range(0, len(ARTICLE.text), size - overlap)]
    # A cut may spoil one word, and the last chunk may be too short to recognise.
    assert len(whole.places - held(whole, chunks)) <= len(chunks) + 3
