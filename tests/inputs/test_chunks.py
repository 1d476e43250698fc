import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recap_audit.errors import SetupError
from recap_audit.inputs.chunks import split_blocks
from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.formats.blocks import Block

CHUNKED = Path(__file__).parents[1] / "fixtures/format-1/chunked"
WINTER = " ".join(f"Rule {number} is for frost." for number in range(30))
SUMMER = "Heat is no trouble for the pump, as long as water flows through it all day."
MANUALS = {
    "m.md": f"# Pump\n\n## Seasons\n\n### Summer\n\n{SUMMER}\n\n### Winter\n\n{WINTER}",
    "m.html": f"<h1>Pump</h1><h2>Seasons</h2><h3>Summer</h3><p>{SUMMER}<h3>Winter</h3><p>{WINTER}",
    "terms.html": f"<h2>Seasons</h2><dl><dt>Summer<dd>{SUMMER}<dt>Winter<dd>{WINTER}</dl>",
    "m.rst": f"Seasons\n=======\n\nSummer\n------\n\n{SUMMER}\n\nWinter\n------\n{WINTER}",
    "m.txt": f"Summer\n\n{SUMMER}\n\nWinter\n\n{WINTER}",
    "m.jsonl": [{"id": "m", "text": f"## Summer\n{SUMMER}\n## Winter\n{WINTER}"}],
}


@pytest.mark.parametrize("size", [120, 200, 400])
@pytest.mark.parametrize("name", MANUALS)
def test_every_chunk_carries_its_heading_and_none_ends_in_one(save, name, size):
    texts = [passage.text for passage in read_corpus(save(name, MANUALS[name]), chunk_size=size)]
    assert all(len(text) <= size and text.endswith(".") for text in texts)
    assert all(("Winter" in text) == ("frost" in text) and ("Summer" in text) == ("Heat" in text) for text in texts)
    assert re.findall(r"Rule (\d+) is for frost", " ".join(texts)) == [str(number) for number in range(30)]


def test_a_chunk_names_the_sections_above_it(save):
    assert list(read_corpus(save("m.md", MANUALS["m.md"]), chunk_size=200))[-1].text.startswith("Seasons > Winter\n\n")


def test_text_after_a_definition_is_not_under_its_term(save):
    page = f"<h2>Codes</h2><dl><dt>E12<dd>{SUMMER}</dl><p>{WINTER}"
    assert list(read_corpus(save("m.html", page), chunk_size=200))[-1].text.startswith("Codes\n\nRule")


def test_a_long_table_repeats_its_header_and_long_code_keeps_its_indentation(save):
    table = "| Vehicle | Fare |\n|---|---|\n" + "".join(f"| Van {number} | {number} |\n" for number in range(40))
    code = "```\n" + "".join(f"    step_{number}()\n" for number in range(40)) + "```"
    texts = [passage.text for passage in read_corpus(save("m.md", f"{table}\n{code}"), chunk_size=200)]
    assert all("| Vehicle | Fare |" in text for text in texts if "Van" in text)
    assert re.findall(r"(?m)^    step_(\d+)\(\)$", "\n".join(texts)) == [str(number) for number in range(40)]


def test_a_comment_in_fenced_code_is_no_heading(save):
    text = f"## Winter\n\n```sh\n# install\nmake\n```\n\n{WINTER}"
    assert list(read_corpus(save("m.md", text), chunk_size=200))[-1].text.startswith("Winter\n\n")


BLOCKS = st.builds(
    lambda words, gap, kind, level, tight: Block(gap.join(["w"] * words), kind, level, tight=tight),
    st.integers(1, 60),
    st.sampled_from([" ", ". ", "\n", ": "]),
    st.sampled_from(["heading", "term", "text", "text", "code", "table"]),
    st.integers(1, 3),
    st.booleans(),
)


@given(blocks=st.lists(BLOCKS, max_size=8), size=st.integers(50, 300))
def test_chunks_fit_and_lose_nothing(blocks, size):
    letters = iter(map(chr, range(0x4E00, 0x9000)))
    blocks = [block._replace(text=re.sub("w", lambda _: next(letters), block.text)) for block in blocks]
    texts = [text for _, text in split_blocks(blocks, size)]
    assert all(0 < len(text) <= size for text in texts)
    assert set(re.findall(r"\w", "".join(texts))) == set(re.findall(r"\w", "".join(block.text for block in blocks)))


def test_chunker_1_gives_the_released_passages():
    [stored] = CHUNKED.glob("index/*/files/*/passages.jsonl")
    passages = read_corpus(CHUNKED / "manual", chunk_size=200, chunker=1)
    released = [json.loads(line) for line in stored.read_text().splitlines()]
    assert [passage.model_dump(exclude_defaults=True) for passage in passages] == released
    with pytest.raises(SetupError, match="no chunker 9"):
        read_corpus(CHUNKED / "manual", chunker=9)


def test_chunker_2_never_changes():
    """If this fails, stored runs would not resume. Keep this chunker, and make the change as the next version."""
    texts = [passage.text for passage in read_corpus(CHUNKED / "manual", chunk_size=200, chunker=2)]
    assert [(text.split("\n")[0], len(text)) for text in texts] == [
        ("Error codes", 198),
        ("E40", 79),
        ("# The Corvin pump", 114),
        ("## Priming", 187),
        ("## Winter", 106),
        ("Warranty", 108),
        ("Warranty", 124),
    ]
