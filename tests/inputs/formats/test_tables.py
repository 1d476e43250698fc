import csv
import io
import json
import os
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recap_audit.errors import SetupError
from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.formats import encodings as decoding
from recap_audit.inputs.formats import json_rows, workbooks
from recap_audit.inputs.formats.tables import read_rows
from recap_audit.inputs.qrels import read_qrels
from recap_audit.inputs.queries import read_queries

GRID = [["id", "query"], ["a", "Is the crêperie open, or shut?"], ["b", 'What does "Ø" mean; and why?']]
ROWS = [dict(zip(GRID[0], cells, strict=True)) for cells in GRID[1:]]


def table(rows=GRID, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def cells(path, expect=("id", "query")):
    return [row.cells for row in read_rows(path, expect)]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"]
)
@pytest.mark.parametrize("name", ["t.csv", "t.jsonl"])
def test_every_encoding_gives_the_same_rows(save, encoding, name):
    text = table() if name == "t.csv" else "\n".join(json.dumps(row, ensure_ascii=False) for row in ROWS)
    assert cells(save(name, text, encoding)) == ROWS


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "Où est la gare ? Ça coûte 12 €."),
        ("cp1252", "Perché è così?"),
        ("cp1252", "¿Cuánto cuesta el billete del niño?"),
        ("cp1252", "Não há informação"),
        ("cp1252", "Hvor går færgen på øen?"),
        ("cp1252", "Größe der Fähre"),
        ("cp1252", "naïve"),
        ("cp1252", "£5"),
        ("cp1252", "It’s “fine” – 25°C ±2 µm"),
        ("cp1250", "Kiedy odpływa prom do Świnoujścia?"),
        ("cp1250", "Kdy odjíždí trajekt přes řeku?"),
        ("cp1251", "Когда отправляется паром?"),
        ("cp1251", "Цена"),
        ("cp1253", "Πότε φεύγει το πλοίο;"),
        ("cp1254", "Feribot ne zaman kalkıyor, kaç kişi alıyor?"),
        ("cp1255", "מתי המעבורת יוצאת?"),
        ("cp1256", "متى تغادر العبارة؟"),
        ("cp874", "เรือออกกี่โมง"),
        ("cp932", "フェリーは何時に出ますか？"),
        ("cp932", "料金"),
        ("gbk", "渡轮几点出发？"),
        ("gbk", "价格"),
        ("cp950", "渡輪幾點出發？"),
        ("cp949", "페리는 몇 시에 출발합니까?"),
        ("mac_roman", "Is the café in Zürich open?"),
    ],
)
def test_a_short_file_in_a_code_page(save, caplog, encoding, text):
    path = save("t.csv", table([["id", "query"], ["a", "Who runs the ferry?"], ["b", text]]), encoding)
    assert cells(path)[1]["query"] == text
    assert "is not Unicode" in caplog.text


def test_one_accent_far_down_a_file(save):
    path = save("t.txt", "Who runs the ferry?\n" * 60_000 + "Is the café open?\n", "cp1252")
    assert cells(path)[-1] == {"text": "Is the café open?"}


def test_a_windows_line_added_to_a_utf8_file(save):
    path = save("t.txt", "渡轮几点出发？\n".encode() + "Is the café open?\n".encode("cp1252"))
    assert [row["text"] for row in cells(path)] == ["渡轮几点出发？", "Is the café open?"]


@pytest.mark.parametrize("expect", [(), ("id", "query")])
@pytest.mark.parametrize(
    "text",
    [
        table(delimiter=";"),
        table(delimiter="\t"),
        table(delimiter="|"),
        table(lineterminator="\r"),
        table(quoting=csv.QUOTE_ALL),
        "sep=;\n" + table(delimiter=";"),
        "Questions\nExported on Monday\n\n" + table(),
        "Questions;\n;\n" + table(delimiter=";") + ";\n;\n",
        table([[" ID ", "QUERY\xa0"], *GRID[1:]]),
        table([["", *row, ""] for row in GRID]),
        table(GRID[:2]) + "\ufeff" + table([GRID[0], GRID[2]]),
        "```csv\n" + table() + "```\n",
        'id, query\na, "Is the crêperie open, or shut?" \n' + table(GRID[2:]) + "\x1a",
    ],
)
def test_a_table_as_people_save_it(save, text, expect):
    assert cells(save("t.csv", text), expect) == ROWS


def test_rows_are_numbered_as_in_a_spreadsheet(save):
    path = save("t.csv", 'Title\n\nid,query\na,"two\nlines"\n\nb,last\n')
    assert [row.number for row in read_rows(path)] == [4, 6]


def test_a_very_long_cell(save):
    assert cells(save("t.csv", [GRID[0], ["a", "word, " * 400_000 + "end"]]))[0]["query"] == "word, " * 400_000 + "end"


@pytest.mark.parametrize("name", ["t.txt", "t.csv"])
def test_one_column_keeps_its_commas_and_quotes(save, name):
    lines = ['"Petrel" was built where, and when?', "Cars, bikes, dogs: which may board?", "text", "Open; or shut?"]
    assert [row["text"] for row in cells(save(name, "\n".join(lines)), ["text"])] == lines


def test_a_text_file_may_begin_with_a_keyword_query(save):
    assert cells(save("t.txt", "ferry times\nparking\n")) == [{"text": "ferry times"}, {"text": "parking"}]


def test_a_tsv_without_header_or_quoting(save):
    path = save("t.tsv", '7\tferry times\n8\t"Petrel who built her\n9\tfares\n')
    assert [(row["id"], row["text"]) for row in cells(path)] == [
        ("7", "ferry times"),
        ("8", '"Petrel who built her'),
        ("9", "fares"),
    ]


@pytest.mark.parametrize(
    "whole",
    [
        ROWS,
        {"meta": {"tool": "x"}, "results": ROWS},
        {"id": "export-1", "whatever": ROWS},
        {"testRunData": {"testCases": ROWS}},
        {"id": ["a", "b"], "query": [row["query"] for row in ROWS]},
        {"id": {"0": "a", "1": "b"}, "query": {"0": ROWS[0]["query"], "1": ROWS[1]["query"]}},
        {"columns": GRID[0], "index": [0, 1], "data": GRID[1:]},
        {row["id"]: {"query": row["query"]} for row in ROWS},
    ],
)
@pytest.mark.parametrize("indent", [None, 2])
def test_the_shapes_of_a_json_file(save, whole, indent):
    assert cells(save("t.json", json.dumps(whole, indent=indent))) == ROWS


@pytest.mark.parametrize("name", ["t.json", "t.jsonl", "t.log"])
@pytest.mark.parametrize(("between", "indent"), [("\n", None), (",\n\n// next\n", None), ("\n", 2), ("", None)])
def test_json_values_one_after_another(save, name, between, indent):
    assert cells(save(name, between.join(json.dumps(row, indent=indent) for row in ROWS))) == ROWS


def test_a_lone_row_is_not_taken_for_a_wrapper(save):
    row = {"query": "Who?", "documents": [{"text": "Nobody."}]}
    assert cells(save("t.json", row)) == [row]


def test_a_workbook_with_a_cover_sheet_a_title_and_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    book.active.append(["The data is on the next sheet"])
    sheet = book.create_sheet("Log")
    for row in [["March log"], [], [None, "ID", "Query"], [None, 7.0, "One_x000D_\ntwo"], [], [None, 8, 1984]]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert list(read_rows(tmp_path / "t.xlsx", ["query"])) == [
        (4, {"id": "7", "query": "One\r\ntwo"}),
        (6, {"id": "8", "query": "1984"}),
    ]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", 'id,query\na,"never closed\nb,next\n', "row 2: a quote opens"),
        ("t.csv", 'id,query\na,"not closed\nb,"next"\n', "row 2: a quote opens"),
        ("t.csv", "id,query\na,fine\nb,cars, bikes\n", "row 3, column 3: the row has more cells"),
        ("t.csv", "id,query,Query\na,one,two\n", "row 2: two columns named 'query'"),
        ("t.jsonl", '{"query": "a"}\n\n{"query": "b\n', "row 3, column 11: not valid JSON"),
        ("t.jsonl", '{"query": "a"}\n{"query": "b", "query": "c"}\n', "row 2: the key 'query' stands twice"),
        ("t.jsonl", '{"query": "a"}\n42\n', "row 2: a row must be"),
        ("t.json", '[\n{"query": "a"}\n{"query": "b"}]', "row 3, column 1: not valid JSON"),
        ("t.json", '{"id": ["a"], "query": ["a", "b"]}', "columns differ in length"),
        ("t.jsonl", '{"a": ' + "[" * 101 + "]" * 101 + "}", "100 levels"),
        ("t.json", "[" * 100_000, "100 levels"),
        ("t.parquet", b"PAR1\x15\x04", "Parquet"),
        ("t.jsonl.gz", b"\x1f\x8b\x08", "gzip"),
        ("t.xls", b"\xd0\xcf\x11\xe0\xa1", "Save it as xlsx"),
        ("t.xlsx", b"PK\x03\x04 cut off", "damaged workbook"),
        ("t.csv", bytes(range(256)) * 9, "not a text file"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_refusal_names_the_file_and_the_cause(save, name, content, message):
    path = save(name, content)
    with pytest.raises(SetupError, match=message) as refusal:
        cells(path)
    assert str(path) in str(refusal.value)


def test_what_is_not_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in [("absent.csv", "does not exist"), ("", "is a folder"), ("pipe", "is a pipe")]:
        with pytest.raises(SetupError, match=message):
            read_rows(tmp_path / name)


def test_size_limits(save, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_ROW_CHARS", 1000)
    monkeypatch.setattr(json_rows, "MAX_JSON_BYTES", 1000)
    with pytest.raises(SetupError, match="row 2: the limit is 1,000 characters"):
        cells(save("t.jsonl", [{"query": "a"}, {"query": "a" * 1000}]))
    with pytest.raises(SetupError, match="Save it as JSONL"):
        cells(save("t.json", ROWS * 50))
    assert len(cells(save("long.jsonl", ROWS * 50))) == 100


def test_a_workbook_that_unpacks_too_far_is_not_opened(save, monkeypatch):
    path = save("t.xlsx", GRID)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 2_000_000)
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_BYTES", 1_000_000)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(SetupError, match="unpacks to more than 1,000,000 bytes"):
        cells(path)


NAMES = """id query text answer documents doc_ids context filter inputs outputs messages content role kwargs metadata
page passage passage_id query_run run_type trace_id child_runs results data columns title score"""
KEYS = st.sampled_from(NAMES.split())
SCALARS = st.none() | st.integers() | st.floats() | st.text("a1 |,[]{}'\"(\ud800\0é", max_size=8)
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=8)
JSON_FILES = st.lists(st.dictionaries(KEYS, VALUES), max_size=3).map(
    lambda rows: "\n".join(json.dumps({"query": "q", "text": "t"} | row) for row in rows).encode()
)
PIECES = KEYS.map(str.encode) | st.sampled_from([bytes([byte]) for byte in b',;\t\n\r" [{1?\0\xe9\x83'])


@given(
    content=JSON_FILES | VALUES.map(lambda value: json.dumps(value).encode()) | st.lists(PIECES).map(b"".join),
    name=st.sampled_from(["t.csv", "t.txt", "t.json"]),
)
def test_any_file_gives_writable_records_or_a_message(save, content, name):
    path = save(name, content)
    for reader in (read_queries, read_corpus, read_qrels):
        try:
            records = list(reader(path))
        except SetupError as refusal:
            assert str(path) in str(refusal)
        else:
            assert records
            assert all(isinstance(one, str) or one.model_validate_json(one.model_dump_json()) == one for one in records)
