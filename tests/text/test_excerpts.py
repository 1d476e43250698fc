import pytest

from recap_audit.text.excerpts import block_excerpt
from recap_audit.text.tokens import estimate_tokens

FILLER = "\n\n".join(f"Paragraph {number} tells of the weather, which was mild that year." for number in range(30))
BLOCKS = {
    "list": "To reset the pump:\n1. Switch it off.\n2. Wait a minute.\n3. Hold the red key.",
    "fenced code": "To reset the pump:\n```\ndef main():\n\n    device.clear()\n```",
    "indented code": "To reset the pump:\nfor device in devices:\n    device.clear()",
    "table": "| Part | Wait |\n|---|---|\n| valve | 1 s |\n| pump reset | 5 s |",
}


@pytest.mark.parametrize("block", BLOCKS.values(), ids=BLOCKS)
def test_an_excerpt_keeps_a_block_whole(block):
    cut = block_excerpt(f"{FILLER}\n\n{block}\n\n{FILLER}", "reset the pump", 60)
    assert block in cut and estimate_tokens(cut) <= 66


def test_a_list_with_blank_lines_between_its_items_is_one_block():
    spaced = BLOCKS["list"].replace("\n", "\n\n")
    assert BLOCKS["list"] in block_excerpt(f"{FILLER}\n\n{spaced}\n\n{FILLER}", "reset the pump", 40)


def test_a_table_that_is_too_long_keeps_its_header_and_the_rows_that_matter():
    rows = [f"| E{number} | fault {number} |" for number in range(200)]
    cut = block_excerpt("\n".join(["| Code | Meaning |", "|---|---|", *rows]), "What is E150?", 40)
    assert cut.startswith("| Code | Meaning |\n") and rows[150] in cut and estimate_tokens(cut) <= 46


@pytest.mark.parametrize(
    "text",
    ["- " + "word " * 900, "|\n" * 900, "字" * 3000, "a:\n\n" * 500, "```a\n" * 20_001],
    ids=range(5),
)
def test_odd_text_stays_within_the_limit(text):
    assert estimate_tokens(block_excerpt(text, "word", 100)) <= 125
