import pytest

from recap_audit.errors import SetupError
from recap_audit.inputs.corpus import corpus_files, read_corpus
from recap_audit.inputs.formats import documents
from recap_audit.state.records import Passage
from tests.inputs.files import pdf

LONG = " ".join(f"Sentence number {number} is about the ferry." for number in range(100))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("c.jsonl", [{"_id": 7, "title": "Café", "text": LONG, "metadata": {"source": "a.pdf", "page": 2, "id": "x"}}]),
        ("c.json", {"7": {"title": "Café", "contents": LONG, "url": "a.pdf", "page": "2"}}),
        (
            "c.jsonl",
            [
                {
                    "lc": 1,
                    "id": ["Document"],
                    "kwargs": {
                        "id": "7",
                        "page_content": LONG,
                        "metadata": {"title": "Café", "source": "a.pdf", "page": 2},
                    },
                }
            ],
        ),
        ("c.csv", [["", "Doc ID", "Title", "Content", "File name", "Page"], [0, 7.0, "Café", LONG, "a.pdf", 2.0]]),
        ("c.txt", [["id", "title", "text", "source", "page"], [7, "Café", LONG, "a.pdf", 2]]),
        ("c.xlsx", [["Handbook"], ["id", "title", "text", "source", "page"], [7, "Café", LONG, "a.pdf", 2]]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_row_stays_whole(save, name, content):
    assert list(read_corpus(save(name, content))) == [Passage(id="7", title="Café", text=LONG, source="a.pdf", page=2)]


def test_a_beir_folder_means_its_corpus(save, tmp_path):
    path = save("corpus.jsonl", [{"_id": "a", "text": "One."}])
    save("README.md", "About this data.")
    assert corpus_files(tmp_path) == [path]
    assert list(read_corpus(tmp_path)) == [Passage(id="a", text="One.")]


def test_mapped_columns(save):
    path = save("c.jsonl", [{"id": "same", "doc": {"key": n, "words": f"Text {n}."}} for n in (1, 2)])
    passages = read_corpus(path, columns={"id": "doc.key", "text": "doc.words"})
    assert list(passages) == [Passage(id="1", text="Text 1."), Passage(id="2", text="Text 2.")]


def test_ids_come_from_the_content_and_copies_collapse(save):
    first = list(read_corpus(save("a.csv", "text\nOne.\nTwo.\nOne.\n")))
    assert len({passage.id for passage in first}) == len(first) == 2
    assert list(read_corpus(save("b.csv", "text\nTwo.\nOne.\n"))) == first[::-1]


def test_rows_without_text_are_reported(save):
    skipped = []
    path = save("c.csv", "id,text\na,One.\nb,\nc,\n")
    assert len(list(read_corpus(path, on_skip=lambda *skip: skipped.append(skip)))) == 1
    assert skipped == [(path, "2 of its rows had no text (the first is row 3)")]


@pytest.mark.parametrize(("text", "ending"), [(LONG, "."), ("渡轮每天八点从港口出发。" * 200, "。"), ("x" * 5000, "x")])
def test_chunks_fit_end_at_a_sentence_and_lose_nothing(save, text, ending):
    passages = list(read_corpus(save("c.jsonl", [{"id": "a", "title": "T", "text": text}]), chunk_size=200))
    assert [passage.id for passage in passages] == [f"a#{number + 1}" for number in range(len(passages))]
    assert all(150 < len(one.text) <= 200 and one.text.endswith(ending) and one.title == "T" for one in passages[:-1])
    assert "".join(passage.text for passage in passages).replace(" ", "") == text.replace(" ", "")


def test_a_folder_of_documents(save, tmp_path):
    page = (
        "<meta charset=windows-1251><title>Паром</title><style>p {}</style><nav>Home</nav><script>go('<p>')</script>"
        "<h1>Fares</h1><p>Cars &amp;\n <b>b</b>ikes<table><tr><td>Car<td>15<tr><td>Bike<td>0</table>"
    )
    save("a/fares.HTML", page, "cp1251")
    save("b.md", "---\ntitle: 'Clinic'\ntags: [x]\n---\nOpen daily.\r\n", "utf-16")
    save("c.pdf", pdf("First page.", "", "Third page."))
    save("d.txt", "Crème brûlée.", "cp1252")
    assert list(read_corpus(tmp_path)) == [
        Passage(
            id="a/fares.HTML",
            source="a/fares.HTML",
            title="Паром",
            text="Fares\n\nCars & bikes\n\n| Car | 15 |\n| Bike | 0 |",
        ),
        Passage(id="b.md", source="b.md", title="Clinic", text="Open daily."),
        Passage(id="c.pdf#1", source="c.pdf", page=1, text="First page."),
        Passage(id="c.pdf#2", source="c.pdf", page=3, text="Third page."),
        Passage(id="d.txt", source="d.txt", text="Crème brûlée."),
    ]
    assert [file.name for file in corpus_files(tmp_path)] == ["fares.HTML", "b.md", "c.pdf", "d.txt"]


def test_one_document_is_chunked_too(save):
    passages = list(read_corpus(save("guide.md", f"# Guide\n\n{LONG}")))
    assert len(passages) > 3
    assert all((one.source, one.title) == ("guide.md", "Guide") and len(one.text) <= 1000 for one in passages)
    assert "Sentence number 0" in passages[0].text


def test_each_skipped_file_is_named_with_its_reason(save, tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "MAX_DOCUMENT_BYTES", 5000)
    files = {
        ".git": (b"", "hidden"),
        "binary.txt": (bytes(range(256)), "not a text file"),
        "broken.pdf": (pdf("Text.")[:200], "damaged"),
        "empty.md": (b" \n", "no text"),
        "half.pdf": (pdf("Text.", ""), "1 of its 2 pages"),
        "huge.txt": (b"x" * 5001, "over the limit"),
        "locked.pdf": (pdf("Text.", password="x"), "password"),
        "photo.png": (b"\x89PNG", "not a text, Markdown, HTML, PDF or docx"),
        "rows.csv": (b"text\nOne.", "a table"),
        "scan.pdf": (pdf(""), "OCR"),
    }
    for name, (content, _) in files.items():
        save(name, content)
    for name in ("run.json", "results.jsonl", "report.html"):
        save(f"audit/{name}", "Words.")
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "gone.txt").symlink_to(tmp_path / "nowhere")
    expected = {name: why for name, (_, why) in files.items()} | {"loop": "link", "gone.txt": "link", "audit": "run"}
    skipped = {}
    passages = list(read_corpus(tmp_path, on_skip=lambda path, reason: skipped.update({path.name: reason})))
    assert [passage.id for passage in passages] == ["half.pdf"]
    assert skipped.keys() == expected.keys()
    assert [name for name in expected if expected[name] not in skipped[name]] == []


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        (
            "c.csv",
            "id,text\na,One.\na,One.\na,Two.\n",
            {},
            r"c.csv, row 4, column 'id': the id 'a' is already used in row 2",
        ),
        ("c.csv", "id,words\na,One.\n", {}, "no column 'text' among 'id', 'words'"),
        ("c.csv", "id,text\na,One.\n", {"columns": {"title": "name"}}, "no column 'name'"),
        ("c.csv", "id,text\na,One.\n", {"chunk_size": 0}, "at least 50"),
        ("c.jsonl", '{"text": {"a": 1}}', {}, "row 1, column 'text': it holds an object"),
        ("c.jsonl", "\n", {}, "is empty"),
        ("c.md", "", {}, "is empty. Skipped 'c.md': it has no text"),
    ],
)
def test_refusals(save, name, content, options, message):
    with pytest.raises(SetupError, match=message):
        list(read_corpus(save(name, content), **options))


def test_a_missing_corpus_is_refused_before_reading_begins(tmp_path):
    with pytest.raises(SetupError, match="does not exist"):
        read_corpus(tmp_path / "absent")
