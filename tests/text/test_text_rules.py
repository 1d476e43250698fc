import pytest

from recap_audit.state.probing import contains
from recap_audit.state.records import Passage
from recap_audit.text.refusals import is_refusal
from recap_audit.text.sameness import Served, content_hash, content_marks
from recap_audit.text.secrets import describe


@pytest.mark.parametrize(
    "answer",
    [
        "",
        "Not mentioned",
        "Insufficient information.",
        "I don’t know.",
        "The provided documents do not contain the founder's name.",
        "A ferry runs it, but the documents don't name its founder.",
        "It opened in 1962; who built it cannot be determined from the context.",
        "There is not enough context to say.",
        "I'm sorry, I couldn't find that.",
        "根据文档无法回答。",
        "There isn't enough information to answer.",
        "I was unable to find the answer.",
        "The knowledge base does not contain this.",
        "No documents found",
        "That information is not available.",
        "Empty Response",
    ],
)
def test_refusals(answer):
    assert is_refusal(answer)


@pytest.mark.parametrize(
    "answer",
    [
        "No",
        "Yes.",
        "The ferry does not run in winter.",
        "The Tomb of the Unknown Soldier",
        "Insufficient rain.",
        "I am sure it was Ada.",
    ],
)
def test_answers(answer):
    assert not is_refusal(answer)


def test_case_spacing_punctuation_and_unicode_form_make_no_other_text():
    assert content_hash("Café “Müller”, 7:00.") == content_hash('cafe\u0301  "MÜLLER" 7 00')
    assert len({content_hash(text) for text in ("costs 12", "costs 15", "कि", "की", "?", "!")}) == 6


def test_one_text_under_two_titles_is_two_documents():
    def same(first, second):
        return bool(set(content_marks(first)[0]) & set(content_marks(second)[1]))

    mill, weir = (Passage(title=title, text="Built in 1901.") for title in ("Mill", "Weir"))
    bare, inline = Passage(text="Built in 1901."), Passage(text="Mill\nBuilt in 1901.")
    assert not same(mill, weir)
    assert all(same(mill, other) and same(other, mill) for other in (bare, inline))


def test_an_anchor_is_whole_words_but_in_scripts_without_spaces():
    assert contains("Built by Ada\nVell's firm", "ada vell")
    assert contains("长江是最长的河", "长江")
    assert not contains("Canada, 1901", "Ada")
    assert not contains("Canada, 1901", "190")


def test_the_rest_of_a_partly_served_text():
    served = Served([Passage(text="长江是中国最长的河流，全长约六千三百公里，流经十一个省份"), Passage(text="Yes.")])
    assert (
        served.rest_of(Passage(text="长江是中国最长的河流，全长约六千三百公里，流经十一个省份。它注入东海。"))
        == "它注入东海。"
    )
    assert served.rest_of(Passage(text="Eyes on the road, yes or no.")) == "Eyes on the road, yes or no."


@pytest.mark.parametrize(
    "message",
    [
        "bad key sk-abc123hush",
        "at https://me:hush@host/v1?key=hush",
        "Authorization: Bearer hush",
        "sent plain-hush-word",
    ],
)
def test_an_error_is_described_without_its_secret(message):
    assert "hush" not in describe(RuntimeError(message), ["plain-hush-word"])
