import datetime
import gzip
import io
import json
import sys
import tarfile

import pyarrow
import pyarrow.parquet
import pytest

from recap_audit.errors import SetupError
from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.formats import compression
from recap_audit.inputs.formats.tables import read_rows
from recap_audit.inputs.queries import read_queries

A, B = "Who runs the ferry?", "What does a car cost?"
TOPIC = "<top>\n<num> Number: {}\n<title> ferry\n\n<desc> Description:\n{}\n\n<narr> Narrative:\nAny.\n</top>\n"
QUESTIONS = {
    "topics.txt": TOPIC.format(1, A) + TOPIC.format(2, B.replace(" a ", " a\n")),
    "topics.xml": '<?xml version="1.0"?>\n<topics>'
    + "".join(f'<topic number="{n}"><query>x</query><question>{q}</question></topic>' for n, q in enumerate([A, B]))
    + "</topics>",
    "cran.qry": f".I 001\n.W\n{A}\n.I 002\n.W\n{B}\n",
    "list.yaml": f"# checked in May\n- {A}\n- '{B}'\n",
    "rows.yml": f"queries:\n  - id: 1\n    question: {A}\n  - id: 2\n    question: >\n      {B}\n",
    "documents.yaml": f"question: {A}\n---\nquestion: {B}\n",
    "yaml.txt": f"- question: {A}\n  answer: No\n- question: {B}\n",
    "list.md": f"---\ntitle: Tests\n---\n# Tests\n\nFrom support.\n\n## Ferry\n- {A}\n- [ ] **{B}**\n",
    "nested.md": f"1. Ferry\n   - {A}\n     - Halden Marine.\n2. What does a\n   car cost?\n",
    "faq.md": f"# FAQ\n\n## {A}\n\nHalden Marine.\n\n## {B}\n\n- Twelve euros.\n",
    "lines.md": f"# Tests\n{A}\nWhat does a\ncar cost?\n",
    "table.md": f"# Tests\n\n| id | query |\n|---|:--|\n| a | {A} |\n\nMore:\n\n| id | query |\n|-|-|\n| b | {B} |",
    "table.csv": f"| question | id |\n| --- | --- |\n| {A} | a |\n| {B} | b |\n",
    "list.txt": f"# Tests\n\n* {A}\n* {B}\n",
    "fenced.yaml": f"```yaml\n- question:\xa0{A}\n- question: {B}\n```\n",
    "fenced.txt": f"```markdown\n-\xa0{A}\n- {B}\n```\n",
    "quoted.md": f"# Tests\n\n> {A}\n\n> {B}\n",
    "headings.txt": f"## {A}\n## {B}\n",
    "promptfoo.yaml": f"prompts: [p]\ntests:\n  - vars:\n      question: {A}\n  - vars:\n      question: {B}\n",
    "numbered.txt": f"1. {A}\n2. {B}\n",
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_markup_gives_exactly_its_questions(save, name):
    assert [query.query for query in read_queries(save(name, QUESTIONS[name]))] == [A, B]


@pytest.mark.parametrize(
    "lines",
    [
        ["error: disk full", "warning: no route"],
        ["<div> or <span>?", "# of seats?"],
        ["# of seats?", "a | b"],
        ["- what is this flag", "ferry times", "car fares"],
    ],
)
def test_queries_that_look_like_markup_stay_as_they_are(save, lines):
    assert [query.query for query in read_queries(save("q.txt", "\n".join(lines)))] == lines


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("q.txt", f"<questions>\n<item>{A}</item>\n</questions>", "is XML or HTML"),
        ("q.html", f"{A}<br>", "is HTML"),
        ("q.toml", f'question = "{A}"', "is TOML"),
        ("q.txt", TOPIC.format(1, A)[:-8], "never closed"),
        ("q.md", f"## {A}\n\n- {B}", "questions in a list and in headings"),
        ("q.yaml", "- a: b: c", "not valid YAML in line 1"),
        ("q.yaml", "- !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("q.yaml", "&all [*all]", "past our limit"),
        ("q.yaml", "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)), "limit"),
    ],
    ids=range(9),
)
def test_other_markup_is_refused_by_name(save, name, content, message):
    with pytest.raises(SetupError, match=message):
        list(read_rows(save(name, content)))


def test_yaml_keeps_what_was_typed(save):
    [row] = read_rows(save("q.yaml", "- {id: 010, answer: No, day: 2024-05-01, year: 2024, release: 1.10, note: }"))
    assert row.cells == {
        "id": "010",
        "answer": "No",
        "day": "2024-05-01",
        "year": 2024,
        "release": "1.10",
        "note": None,
    }


@pytest.mark.parametrize("name", ["docs.trec", "docs.txt", "la010189"])
def test_trec_documents(save, name):
    first = "<DOC>\n<DOCNO> d1 </DOCNO>\n<HL>Ferry</HL><DD>May</DD>\n<TEXT>\n<P>Cars &amp;\nbikes.</P></TEXT>\n</DOC>\n"
    passages = read_corpus(save(name, f"{first}<DOC>\n<DOCNO>d2</DOCNO>\nFree if 1 < 2.\n</DOC>"))
    assert [(one.id, one.title, one.text) for one in passages] == [
        ("d1", "Ferry", "Cars & bikes."),
        ("d2", "", "Free if 1 < 2."),
    ]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("q.jsonl", f'{{"query": "{A}"}}\n{{"query": "{B}"}}'),
        ("q.json", json.dumps({"queries": [A, B]})),
        ("q.csv", f"Frage Nr;Question\n1;{A}\n2;{B}"),
        ("list.md", QUESTIONS["list.md"]),
    ],
)
def test_gzip_gives_the_plain_files_result(save, name, content):
    assert read_queries(save(f"{name}.gz", gzip.compress(content.encode("utf-16")))) == read_queries(
        save(name, content)
    )


def test_gzip_that_cannot_be_read_says_why(save, monkeypatch):
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as tar:
        tar.add(save("q.txt", A))
    monkeypatch.setattr(compression, "MAX_JSON_BYTES", 100_000)
    cases = {
        gzip.compress(A.encode())[:-6]: "incomplete",
        archive.getvalue(): "tar",
        gzip.compress(b" " * 10**6): "limit",
    }
    for content, message in cases.items():
        with pytest.raises(SetupError, match=message):
            read_queries(save("q.txt.gz", content))


def test_parquet_rows_hold_plain_values(tmp_path, monkeypatch):
    columns = {
        "id": [7, None],
        "text": [A, None],
        "documents": [[{"id": "d1", "text": b"Halden Marine."}], None],
        "filter": pyarrow.array([[("tenant", "a")], None], pyarrow.map_(pyarrow.string(), pyarrow.string())),
        "day": [datetime.date(2024, 5, 1), None],
        "embedding": [[0.5], [0.5]],
        "__index_level_0__": [0, 1],
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), path := tmp_path / "log.parquet")
    documents = [{"id": "d1", "text": "Halden Marine."}]
    assert [row.cells for row in read_rows(path)] == [
        {"id": 7, "text": A, "documents": documents, "filter": {"tenant": "a"}, "day": "2024-05-01"}
    ]
    assert [(query.id, query.documents[0].text) for query in read_queries(path)] == [("7", "Halden Marine.")]
    assert [(passage.id, passage.text) for passage in read_corpus(path)] == [("7", A)]
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(SetupError, match=r"recap-audit\[parquet\]"):
        read_queries(path)
