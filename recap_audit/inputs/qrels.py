"""Relevance labels, in BEIR's or TREC's layout."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import fold, names, quoted
from recap_audit.inputs.formats.encodings import TextFile, existing_file
from recap_audit.inputs.formats.grid import HEAD_ROWS, Line, filled
from recap_audit.inputs.formats.json_rows import is_json, json_rows
from recap_audit.inputs.formats.values import BadValue, as_id
from recap_audit.inputs.formats.workbooks import is_workbook, workbook_lines

_QUERY = names("query_id qid question_id topic topic_id query")
_DOCUMENT = names("corpus_id doc_id document_id passage_id pid did docno doc document")
_GRADE = names("score relevance rel grade label judgment judgement relevant")
_KNOWN = frozenset(_QUERY + _DOCUMENT + _GRADE)
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")
_LAYOUT = "Write 'query document grade' (BEIR) or 'query 0 document grade' (TREC)."


def read_qrels(path: str | Path, min_grade: int = 1) -> dict[str, set[str]]:
    """The relevant documents of each query that has any. A BEIR folder means its qrels/test.tsv."""
    beir = Path(path, "qrels", "test.tsv")
    file = existing_file(beir if beir.is_file() else path)
    labels: dict[str, dict[str, bool]] = {}
    for number, query, document, grade in _judgments(file):
        relevant = grade >= min_grade
        if labels.setdefault(query, {}).setdefault(document, relevant) != relevant:
            raise SetupError(
                f"{file}, row {number}: an earlier row gives {quoted(document)} another grade for the query "
                f"{quoted(query)}. Remove one of them."
            )
    found = {query: {document for document, yes in documents.items() if yes} for query, documents in labels.items()}
    if not any(found.values()):
        raise SetupError(f"{file} has no label with a grade of {min_grade} or more. {_LAYOUT}")
    return {query: documents for query, documents in found.items() if documents}


def _judgments(path: Path) -> Iterator[tuple[int, str, str, float]]:
    rest = filled(_lines(path))
    head = list(islice(rest, HEAD_ROWS))
    header = next((cells for _, cells in head if _named_places(cells)), None)
    if header:
        head = head[[cells for _, cells in head].index(header) :]
    elif len(head) > 1 and not any(map(_NUMBER.fullmatch, head[0][1])) and _is_label(head[1][1]):
        head = head[1:] if not re.search(r"\d", "".join(head[0][1][:2])) else head  # a header with other names
    for number, cells in chain(head, rest):
        if cells == header or cells[0].startswith("#"):
            continue
        places = _named_places(header) if header else {3: [0, 1, 2], 4: [0, 2, 3]}.get(len(cells))
        if not places or len(cells) <= max(places) or (header and any(cells[len(header) :])):
            raise SetupError(f"{path}, row {number}: it has {len(cells)} columns. {_LAYOUT}")
        query, document, grade = [*(cells[place] for place in places), "1"][:3]
        if not (query and document):
            raise SetupError(f"{path}, row {number}, column {places[bool(query)] + 1}: the id is empty. {_LAYOUT}")
        if not _NUMBER.fullmatch(grade):
            raise SetupError(f"{path}, row {number}, column {places[2] + 1}: {quoted(grade)} is not a grade. {_LAYOUT}")
        yield number, query, document, float(grade.replace(",", "."))


def _named_places(cells: list[str]) -> list[int] | None:
    """Where a header puts the query, the document and the grade. Without a grade column, each row is relevant."""
    folded = [fold(cell[:50]) for cell in cells]
    query, document, grade = (
        next((folded.index(name) for name in group if name in folded), None) for group in (_QUERY, _DOCUMENT, _GRADE)
    )
    if query is None or document is None:
        return None
    if grade is None and len(cells) - 1 > max(query, document):
        grade = len(cells) - 1
    return [query, document] if grade is None else [query, document, grade]


def _is_label(cells: list[str]) -> bool:
    return len(cells) in (3, 4) and bool(_NUMBER.fullmatch(cells[-1]))


def _lines(path: Path) -> Iterable[Line]:
    if is_workbook(path):
        return ((number, _trimmed(cells)) for number, cells in workbook_lines(path, _KNOWN))
    file = TextFile(path)
    if is_json(file):
        return _json_lines(file)
    head = list(islice(filter(str.strip, file.lines()), HEAD_ROWS))
    splitters: list[Callable[[str], list[str]]] = [*(partial(_split, separator=sign) for sign in "\t;,"), str.split]
    split = max(splitters, key=lambda way: _fit([way(line) for line in head]))
    return ((number, split(line)) for number, line in enumerate(file.lines(), 1))


def _fit(head: list[list[str]]) -> tuple[bool, int, int]:
    return any(map(_named_places, head)), sum(map(_is_label, head)), -sum(len(cells) < 2 for cells in head)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line or len(line) > csv.field_size_limit():
        return _trimmed(line.split(separator))
    return _trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _json_lines(file: TextFile) -> Iterator[Line]:
    """Rows with named columns, or `{query: {document: grade}}` as BEIR and pytrec_eval keep them."""
    yield 0, ["query_id", "doc_id", "score"]
    for number, cells in json_rows(file, _KNOWN):
        try:
            values = [as_id(value) for value in cells.values()]
        except BadValue as error:
            raise SetupError(f"{file.path}, row {number}: {error}") from None
        if places := _named_places(list(cells)):
            yield number, [*(values[place] for place in places), "1"][:3]
        else:
            yield from ((number, [values[0], key, grade]) for key, grade in list(zip(cells, values, strict=True))[1:])
