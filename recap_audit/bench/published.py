"""MuSiQue, HotpotQA and MultiHop-RAG, in the formats in which their authors publish them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import quoted
from recap_audit.inputs.formats.tables import Row, read_rows
from recap_audit.inputs.formats.values import BadValue, as_id, as_text
from recap_audit.inputs.selection import derived_id
from recap_audit.report.formats import counted
from recap_audit.state.records import Passage, Query
from recap_audit.text.sameness import content_hash, squash

Evidence = dict[str, list[str]]  # a question's gold documents, each with its evidence sentences if they are known
_FORMATS = "MuSiQue (paragraphs), HotpotQA (context and supporting_facts) or MultiHop-RAG (evidence_list)"


@dataclass
class Published:
    documents: dict[str, Passage] = field(default_factory=dict)
    queries: list[Query] = field(default_factory=list)
    gold: dict[str, set[str]] = field(default_factory=dict)
    facts: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add_document(self, title: Any, text: Any) -> str:
        """The same paragraph comes with many questions, and gets one id."""
        passage = Passage(title=as_text(title), text=as_text(text))
        doc_id = content_hash(passage.full_text)
        self.documents.setdefault(doc_id, passage.model_copy(update={"id": doc_id}))
        return doc_id


def read_published(path: Path, corpus: Path | None = None) -> Published:
    rows = list(read_rows(path, ("question", "query")))
    fields = set(rows[0].cells) if rows else set()
    data = Published()
    if "evidence_list" in fields:
        articles = _articles(path, corpus, rows, data)
        _add_questions(path, rows, lambda cells: _multihop_rag(cells, articles), data)
        return data
    if not ("paragraphs" in fields or {"context", "supporting_facts"} <= fields):
        raise SetupError(f"{path} is not a labelled file of {_FORMATS}. For BEIR's layout, give the folder.")
    if corpus:
        raise SetupError(f"{path} brings its own documents, so leave --corpus out.")
    read = _musique if "paragraphs" in fields else _hotpotqa
    _add_questions(path, rows, lambda cells: read(cells, data), data)
    data.notes.append(f"The corpus is the paragraphs of all the file's questions: {len(data.documents):,}.")
    return data


def _add_questions(
    path: Path, rows: list[Row], evidence_of: Callable[[Mapping[str, Any]], Evidence], data: Published
) -> None:
    texts: dict[str, str] = {}
    left_out = 0
    for number, cells in rows:
        with _located(path, number):
            text, evidence = as_text(cells.get("question") or cells["query"]), evidence_of(cells)
            query_id = as_id(cells.get("id", cells.get("_id"))) or derived_id(text, None)
            if not text:
                raise BadValue("its question is empty.")
            if not evidence:
                left_out += 1
                continue
            if query_id not in texts:
                data.queries.append(Query(id=query_id, query=text))
            if texts.setdefault(query_id, text).split() != text.split():
                raise BadValue(f"an earlier, different question has the id {quoted(query_id)}.")
        data.gold.setdefault(query_id, set()).update(evidence)
        data.facts.update({(query_id, doc_id): facts for doc_id, facts in evidence.items() if facts})
    if not data.queries:
        raise SetupError(f"No question in {path} has its evidence. Test sets hide it: give a dev or train file.")
    if left_out:
        data.notes.append(f"Left out, unanswerable or without their evidence: {counted(left_out, 'question')}.")


def _musique(cells: Mapping[str, Any], data: Published) -> Evidence:
    evidence: Evidence = {}
    for paragraph in _listed(cells["paragraphs"]):
        doc_id = data.add_document(paragraph["title"], paragraph["paragraph_text"])
        if _is_true(paragraph.get("is_supporting", False)):
            evidence[doc_id] = []
    return evidence if _is_true(cells.get("answerable", True)) else {}


def _hotpotqa(cells: Mapping[str, Any], data: Published) -> Evidence:
    pages = {}
    for title, parts in _pairs(cells["context"], "sentences"):
        sentences = [as_text(part) for part in _listed(parts)]
        pages[as_text(title)] = data.add_document(title, " ".join(filter(None, sentences))), sentences
    respelled = {squash(title): page for title, page in pages.items() if squash(title)}
    evidence: Evidence = {}
    for title, place in _pairs(cells["supporting_facts"], "sent_id"):
        page = pages.get(as_text(title)) or respelled.get(squash(as_text(title)))
        if page is None:  # in the fullwiki file, the context is a search result that may lack it
            return {}
        doc_id, sentences = page
        evidence.setdefault(doc_id, []).extend(sentences[int(place) : int(place) + 1])
    return evidence


def _multihop_rag(cells: Mapping[str, Any], articles: Mapping[str, str]) -> Evidence:
    evidence: Evidence = {}
    for entry in _listed(cells["evidence_list"]):
        doc_id = articles.get(as_text(entry.get("url"))) or articles.get(as_text(entry["title"]))
        if doc_id is None:
            raise BadValue(f"the corpus has no article {quoted(as_text(entry['title']))}; is --corpus the right file?")
        evidence.setdefault(doc_id, []).append(as_text(entry["fact"]))
    return evidence


def _articles(path: Path, corpus: Path | None, rows: list[Row], data: Published) -> dict[str, str]:
    """MultiHop-RAG's documents, by address and by title. They are published apart, as corpus.json."""
    corpus = corpus or next(path.parent.glob("corpus.json"), None)
    bodies: dict[tuple[str, str], list[str]] = {}
    if corpus:
        for number, cells in read_rows(corpus / "corpus.jsonl" if corpus.is_dir() else corpus, ("title", "body")):
            with _located(corpus, number):
                names = as_text(cells["title"]), as_text(cells.get("url"))
                bodies.setdefault(names, []).append(as_text(cells["text" if "text" in cells else "body"]))
    else:
        for number, cells in rows:
            with _located(path, number):
                for entry in _listed(cells["evidence_list"]):
                    names = as_text(entry["title"]), as_text(entry.get("url"))
                    bodies.setdefault(names, []).append(as_text(entry["fact"]))
        data.notes.append(
            "MultiHop-RAG's corpus.json is not beside this file, so each article is only its quoted evidence, and "
            "recall comes out too high. Give the articles with --corpus."
        )
    articles = {}
    for names, parts in bodies.items():
        doc_id = data.add_document(names[0], "\n".join(dict.fromkeys(parts)))
        articles.update({name: doc_id for name in names if name})
    return articles


def _pairs(value: Any, second: str) -> Iterable[Any]:
    """HotpotQA has lists of pairs; its copy on Hugging Face has two columns."""
    return zip(value["title"], value[second], strict=True) if isinstance(value, Mapping) else _listed(value)


def _listed(value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise TypeError
    return value


def _is_true(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "1", "1.0", "false", "0", "0.0", "none"):
        raise BadValue(f"{quoted(str(value))} is neither true nor false.")
    return word in ("true", "1", "1.0")


@contextmanager
def _located(path: Path, number: int) -> Iterator[None]:
    try:
        yield
    except BadValue as error:
        raise SetupError(f"{path}, row {number}: {error} Mend or remove it.") from None
    except KeyError as error:
        raise SetupError(f"{path}, row {number}: the field {error} is missing. Mend or remove it.") from None
    except (TypeError, ValueError, AttributeError):
        raise SetupError(
            f"{path}, row {number}: it is not laid out as the published file is. Mend or remove it."
        ) from None
