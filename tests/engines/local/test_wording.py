"""Labels and quotes that a person can read."""

import pytest

from recap_audit.engines.local.scoring import match
from recap_audit.engines.local.wording import MAX_LABEL_CHARS, answer_labels, key_sentence, label_for
from recap_audit.state.records import Passage
from recap_audit.text.markup import page_title, plain_text

SENTENCE = "Set the SESSION_AGE option to change how long a session lasts before Acme signs a user out."


@pytest.mark.parametrize(
    "text",
    [
        "Sessions\n\nSet the SESSION_AGE option to change how long a session lasts before\nAcme signs a user out.",
        "Set the SESSION_AGE option\r\nto change how long a session\r\nlasts before Acme signs a user out. See below.",
        "## Session length\nSet the `SESSION_AGE` option to change **how long** a [session](https://example.org/a_(b))"
        " lasts before Acme signs a user out.",
        "Session length\n==============\nSet the :setting:`SESSION_AGE` option to change *how long* a"
        " :ref:`session <sessions>` lasts\n   before Acme signs a user out.",
        "<h2>Session length</h2><p>Set the <code>SESSION_AGE</code> option to change how&nbsp;long a session lasts"
        " before Acme signs a user out.</p>",
        f"how long a session lasts.\n\n* Open the settings\n* {SENTENCE}\n\n```python\nsession.lasts(long=True)\n```",
    ],
    ids=["wrapped", "narrow", "markdown", "rst", "html", "cut chunk"],
)
def test_a_quote_is_a_whole_sentence_without_markup(text):
    assert key_sentence(match("How long does a session last?", [Passage(text=text)]), 0) == SENTENCE


@pytest.mark.parametrize(
    "text",
    ["Use path('<int:pk>/') or List<T>.", "Pass *args and **kwargs to __init__.", "2 * 3 * 4", "a.b?x=1&copy=2"],
)
def test_what_only_looks_like_markup_stays(text):
    assert plain_text(text) == text


def test_items_rows_and_code_keep_their_own_lines():
    text = "- first item of the list\n- second item\n\n| Plan | Price |\n|---|---|\n\nfrom a import b\nb(1)"
    assert plain_text(text).splitlines() == [
        "first item of the list",
        "second item",
        "Plan, Price",
        "from a import b",
        "b(1)",
    ]


@pytest.mark.parametrize(
    ("title", "others", "expected"),
    [
        ("Billing | Acme", [], "Billing"),
        ("Models — Django 3.2 documentation: Fields", [], "Models: Fields"),
        ("Reset a PIN - Acme Help Center", [], "Reset a PIN"),
        ("Billing - Acme", ["Plans - Acme", "Tax - Acme"], "Billing"),
        ("Paris - Roubaix", ["Plans - Acme"], "Paris - Roubaix"),
    ],
)
def test_a_title_loses_the_name_of_its_site(title, others, expected):
    assert page_title(title, others) == expected


@pytest.mark.parametrize(
    ("text", "quote"),
    [("## Error S40 | Acme Help", "Error S40"), ("Q(error=1) | Q(error=2)", "Q(error=1) | Q(error=2)")],
)
def test_a_quoted_heading_loses_the_name_of_its_site_but_code_stays_whole(text, quote):
    assert key_sentence(match("error", [Passage(text=text)]), 0) == quote


def test_a_label_is_the_whole_sentence_and_says_what_it_is_about():
    assert label_for("She was born in Ostrel (then a village).", "Ilse Varga") == "Ilse Varga: She was born in Ostrel"
    assert label_for("If it fails, call save().", "Models > Saving") == "If it fails, call save()"
    assert len(label_for("word " * 200, "A title " * 30)) <= MAX_LABEL_CHARS
    assert answer_labels("Sources:\n1. It is **Danish**.\n2. I don't know the rest.") == ["It is Danish"]
