"""Relevance labels: BEIR's or TREC's layout, a table with named columns, or JSON keyed by query."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import fold, listing, names, quoted
from recap_audit.inputs.formats.encodings import TextFile, existing_file
from recap_audit.inputs.formats.grid import HEAD_ROWS, Line, Row, filled
from recap_audit.inputs.formats.json_rows import is_json, json_rows, json_values
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.parquet import is_parquet, parquet_rows
from recap_audit.inputs.formats.values import BadValue, as_id
from recap_audit.inputs.formats.workbooks import is_workbook, workbook_lines

T = TypeVar("T")

_QUERY = names("query_id qid question_id topic topic_id query")
_DOCUMENT = names(
    "corpus_id doc_id document_id passage_id chunk_id pid did docno doc_ids document_ids relevant_doc_ids "
    "relevant_document_ids relevant_ids relevant_docs relevant_documents expected_ids reference_context_ids "
    "doc document"
)
_GRADE = names(
    "score relevance rel grade label judgment judgement relevant is_relevant relevance_score relevance_grade "
    "relevance_label rating"
)
_KNOWN = frozenset(_QUERY + _DOCUMENT + _GRADE)
_NEVER_A_GRADE = re.compile(
    r"|unnamed\d+|index|q?0|iter(ation)?|.*(id|text|title|url|source|date|time)|query|question|answer|passage|document"
    r"|comments?|annotator|assessor|split"
)
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")
_WHOLE_NUMBER = re.compile(r"\d+\.0")
_LIST_OF_NUMBERS = re.compile(r"\[[\d\s,.]+\]")
_YES_OR_NO = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_LAYOUT = "Write 'query document grade' (BEIR) or 'query 0 document grade' (TREC)."


class _Label(NamedTuple):
    row: int
    query: str
    document: str
    grade: float


def read_qrels(path: str | Path, min_grade: int = 1) -> dict[str, set[str]]:
    """The relevant documents of each query that has any.

    Args:
        path: The file. A BEIR folder means its qrels/test.tsv.
        min_grade: The lowest grade that counts as relevant.
    """
    found = {
        query: {document for document, grade in grades.items() if grade >= min_grade}
        for query, grades in read_grades(path, min_grade).items()
    }
    if not any(found.values()):
        raise SetupError(f"{path} has no label with a grade of {min_grade} or more. {_LAYOUT}")
    return {query: documents for query, documents in found.items() if documents}


def read_grades(path: str | Path, min_grade: int = 1) -> dict[str, dict[str, float]]:
    """Each query's documents with their grades, those of 0 too.

    Args:
        path: The file. A BEIR folder means its qrels/test.tsv.
        min_grade: Two rows may grade one document, unless they fall on different sides of this.
    """
    beir = Path(path, "qrels", "test.tsv")
    file = existing_file(beir if beir.is_file() else path)
    grades: dict[str, dict[str, float]] = {}
    for row, query, document, grade in _labels(file):
        if (grades.setdefault(query, {}).setdefault(document, grade) >= min_grade) != (grade >= min_grade):
            raise SetupError(
                f"{file}, row {row}: an earlier row gives {quoted(document)} another grade for the query "
                f"{quoted(query)}. Remove one of them."
            )
    return grades


def decode_id(name: str, known: Collection[str]) -> str:
    """The id that a label's `name` stands for, among the `known` ids of a run.

    A qrels export percent-encodes ids that hold white space. An id that really holds "%20", as a URL may, stays.
    """
    if "%" not in name or name in known:
        return name
    original = unquote(name.rstrip("%"))  # the export appends "%" to keep an encoded id apart from a real one
    return original if original in known else name


def _labels(path: Path) -> Iterator[_Label]:
    if is_workbook(path):
        return _table_labels(((number, _trimmed(cells)) for number, cells in workbook_lines(path, _KNOWN)), path)
    if is_parquet(path):
        return _named_labels(parquet_rows(path), path)
    file = TextFile(path)
    if is_json(file):
        return _json_labels(file)
    head = list(islice(filter(str.strip, file.lines()), HEAD_ROWS))
    splitters: list[Callable[[str], list[str]]] = [*(partial(_split, separator=sign) for sign in "\t;,"), str.split]
    split = max(splitters, key=lambda way: _fit([way(line) for line in head]))
    return _table_labels(((number, split(line)) for number, line in enumerate(file.lines(), 1)), path)


def _table_labels(lines: Iterable[Line], path: Path) -> Iterator[_Label]:
    rest = filled(lines)
    head = list(islice(rest, HEAD_ROWS))
    header = next((cells for _, cells in head if _is_header(cells)), None)
    if header:
        head = head[[cells for _, cells in head].index(header) :]
    elif len(head) > 1 and not any(map(_NUMBER.fullmatch, head[0][1])) and _is_label(head[1][1]):
        head = _below_other_header(head, path)
    named = header and _named_places(header, f"{path}, row {head[0][0]}")
    for number, cells in chain(head, rest):
        if cells == header or cells[0].startswith("#"):
            continue
        places = named or {3: [0, 1, 2], 4: [0, 2, 3]}.get(len(cells))
        if not places or len(cells) <= max(places) or (header and any(cells[len(header) :])):
            raise SetupError(f"{path}, row {number}: it has {len(cells)} columns. {_LAYOUT}")
        if not header and len(cells) == 4 and not _NUMBER.fullmatch(cells[1].lstrip("Qq") or "0"):
            raise SetupError(
                f"{path}, row {number}, column 2: TREC's layout has 0 there, not {quoted(cells[1])}. "
                "Add a header that names the columns query_id, doc_id and relevance."
            )
        yield from _row_labels(number, [(str(place + 1), cells[place]) for place in places], path)


def _below_other_header(head: list[Line], path: Path) -> list[Line]:
    """Under a header with other names, the columns must be in BEIR's or TREC's order."""
    number, cells = head[0]
    if re.search(r"\d", "".join(cells[:2])):  # no header, but a row with a bad grade
        return head
    if any(fold(cell) in _GRADE for cell in cells[:-1]) or _NEVER_A_GRADE.fullmatch(fold(cells[-1])):
        raise SetupError(
            f"{path}, row {number}: the ids and the grade can't be found among {listing(dict.fromkeys(cells))}. "
            "Call them query_id, doc_id and relevance."
        )
    return head[1:]


def _json_labels(file: TextFile) -> Iterator[_Label]:
    """Rows with named columns, or an object keyed by query, as BEIR, pytrec_eval and LlamaIndex keep them."""
    values = json_values(file)
    first = next(values, (0, None))
    if _by_query(first[1]):
        for number, value in chain([first], values):
            if not (by_query := _by_query(value)) and value:
                raise SetupError(f"{file.path}, row {number}: it isn't keyed by query, as the first row is.")
            for query, documents in by_query.items():
                yield from _row_labels(number, [("1", query), (quoted(query), documents)], file.path)
        return
    yield from _named_labels(json_rows(file, _KNOWN), file.path)


def _named_labels(rows: Iterable[Row], path: Path) -> Iterator[_Label]:
    for number, cells in rows:
        keys = list(cells)
        places = _named_places(keys, f"{path}, row {number}")
        yield from _row_labels(number, [(quoted(keys[place]), cells[keys[place]]) for place in places], path)


def _by_query(value: Any) -> Mapping[str, Any]:
    """The object in `value` that gives each query its documents, as a list or with grades. Empty if there is none."""
    if isinstance(value, dict):
        value = value.get("relevant_docs") or value.get("qrels") or value
    if not isinstance(value, dict) or _is_header(list(value)):
        return {}
    lists = [part for part in value.values() if not isinstance(part, dict)]
    is_ids = all(isinstance(part, list) and not any(isinstance(one, dict | list) for one in part) for part in lists)
    return value if is_ids else {}


def _row_labels(number: int, cells: list[tuple[str, Any]], path: Path) -> Iterator[_Label]:
    """`cells` are the query, the documents and maybe the grade, each after its column's name."""

    def read(place: int, value: Any, reader: Callable[[Any], T]) -> T:
        try:
            return reader(value)
        except BadValue as error:
            raise SetupError(f"{path}, row {number}, column {cells[place][0]}: {error} {_LAYOUT}") from None

    query, documents, grade = [*(value for _, value in cells), 1][:3]
    is_numbers = isinstance(documents, str) and _LIST_OF_NUMBERS.fullmatch(documents) and not documents[1:-1].isdigit()
    documents = re.findall(r"[\d.]+", str(documents)) if is_numbers else decoded(documents)
    if isinstance(documents, dict) and "$oid" not in documents:
        graded = [(document, read(1, its_grade, _grade)) for document, its_grade in documents.items()]
    else:
        graded = [(one, read(2, grade, _grade)) for one in (documents if isinstance(documents, list) else [documents])]
    for document, its_grade in graded:
        yield _Label(number, read(0, query, _id), read(1, document, _id), its_grade)


def _id(value: Any) -> str:
    if not (text := as_id(value)):
        raise BadValue("the id is empty.")
    return text[:-2] if _WHOLE_NUMBER.fullmatch(text) else text  # pandas writes 7.0 in a column with blanks


def _grade(value: Any) -> float:
    text = as_id(value)
    if text.lower() in _YES_OR_NO:
        return _YES_OR_NO[text.lower()]
    if not _NUMBER.fullmatch(text):
        raise BadValue(f"{quoted(text)} is not a grade.")
    return float(text.replace(",", "."))


def _is_header(cells: list[str]) -> bool:
    folded = {fold(cell[:50]) for cell in cells}
    return not folded.isdisjoint(_QUERY) and not folded.isdisjoint(_DOCUMENT)


def _named_places(header: list[str], where: str) -> list[int]:
    """Where `header` puts the query, the document and the grade. If no column can be a grade, each row is relevant."""
    folded = [fold(cell[:50]) for cell in header]
    columns = listing(dict.fromkeys(header))
    if not _is_header(header):
        raise SetupError(f"{where}: the ids can't be found among {columns}. Call them query_id and doc_id.")
    places = [next(folded.index(name) for name in group if name in folded) for group in (_QUERY, _DOCUMENT)]
    others = [place for place in range(len(header)) if place not in places]
    grades = [place for place in others if folded[place] in _GRADE]
    if len(grades) > 1 or not (grades or all(_NEVER_A_GRADE.fullmatch(folded[place]) for place in others)):
        raise SetupError(
            f"{where}: it isn't clear which of {columns} is the grade. Call that column 'relevance', and remove "
            "any other that looks like one. If every row is relevant, keep only the two ids."
        )
    return places + grades


def _is_label(cells: list[str]) -> bool:
    return len(cells) in (3, 4) and bool(_NUMBER.fullmatch(cells[-1]))


def _fit(head: list[list[str]]) -> tuple[bool, int, int]:
    return any(map(_is_header, head)), sum(map(_is_label, head)), -sum(len(cells) < 2 for cells in head)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line or len(line) > csv.field_size_limit():
        return _trimmed(line.split(separator))
    return _trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]
