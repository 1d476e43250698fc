"""A labelled dataset, from a BEIR folder or a benchmark's published file, and the queries chosen from it."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from recap_audit.bench.published import Published, read_published
from recap_audit.engines.local.split import is_held_out
from recap_audit.errors import SetupError
from recap_audit.inputs.columns import quoted
from recap_audit.inputs.facts import AnswerKey, read_facts
from recap_audit.inputs.formats.tables import read_rows
from recap_audit.inputs.qrels import read_qrels
from recap_audit.inputs.queries import read_queries
from recap_audit.inputs.selection import digest
from recap_audit.report.formats import counted
from recap_audit.runs.storage.jsonl import replace_file
from recap_audit.state.records import Query

DEFAULT_SAMPLE = 100
_TOO_FEW_TO_SPLIT = 10
_BEIR = "A BEIR folder holds corpus.jsonl, queries.jsonl, and qrels/test.tsv or qrels/dev.tsv."


@dataclass(frozen=True)
class Dataset:
    name: str
    corpus: Path
    queries: list[Query]  # each has gold
    gold: dict[str, set[str]]
    evidence: dict[tuple[str, str], list[str]] = field(default_factory=dict)  # sentences, by query and document
    notes: list[str] = field(default_factory=list)
    key: AnswerKey = field(default_factory=dict)  # from facts.jsonl, for some or all of the queries

    def labelled(self, query_id: str) -> set[str]:
        """The documents that state a fact of the answer key or, for a query that has none, the gold ones."""
        if query_id not in self.key:
            return self.gold[query_id]
        return {doc_id for fact in self.key[query_id].facts for doc_id in fact.documents}


def dataset_name(path: Path) -> str:
    return path.resolve().name if path.is_dir() else path.stem


def load_dataset(path: Path, out: Path, min_grade: int = 1, corpus: Path | None = None) -> Dataset:
    """A published file carries its documents inside its questions; they are gathered into a corpus under `out`."""
    if not path.exists():
        raise SetupError(f"The dataset {path} does not exist. Give a BEIR folder or a benchmark's published file.")
    if corpus is not None and not corpus.exists():
        raise SetupError(f"The corpus {corpus} does not exist.")
    if path.is_dir():
        return _beir(path, min_grade, corpus)
    if min_grade != 1:
        raise SetupError(f"The labels in {path} have no grades, so leave --min-grade out.")
    published = read_published(path, corpus)
    pooled = _saved_corpus(published, out)
    return Dataset(dataset_name(path), pooled, published.queries, published.gold, published.facts, published.notes)


def choose(dataset: Dataset, held_out: bool, limit: int | None, sample: int | None, seed: int) -> Dataset:
    """With fewer queries. A larger sample under the same seed holds a smaller one, so its work is reused."""
    for flag, number in (("--limit", limit), ("--sample", sample)):
        if number is not None and number < 1:
            raise SetupError(f"{flag} is {number}. Give 1 or more, or leave it out.")
    queries, notes = dataset.queries, []
    if held_out:
        unseen = [query for query in queries if is_held_out(query.query)]
        if unseen and len(queries) >= _TOO_FEW_TO_SPLIT:
            notes.append(
                f"Only held-out queries, which the local scorer never saw: {len(unseen):,} of {len(queries):,}."
            )
            queries = unseen
        elif len(unseen) < len(queries):
            notes.append("Too few queries to keep only held-out ones: the local scorer may have been fitted on some.")
    size = sample or (None if limit else DEFAULT_SAMPLE)
    if size and size < len(queries):
        notes.append(
            f"A sample of {size:,} of {counted(len(queries), 'query')}, with seed {seed}; --sample sets its size."
        )
    if size:
        queries = sorted(queries, key=lambda query: digest(seed, query.id))[:size]
    if limit and limit < len(queries):
        notes.append(f"The first {limit:,} of {counted(len(queries), 'query')}.")
    return replace(dataset, queries=queries[:limit], notes=[*dataset.notes, *notes])


def _beir(folder: Path, min_grade: int, corpus: Path | None) -> Dataset:
    labels = _first_file(folder, ("qrels/test.tsv", "qrels/dev.tsv", "qrels.tsv"))
    gold = read_qrels(labels, min_grade)
    queries = read_queries(_first_file(folder, ("queries.jsonl",)), ignore_log=True)
    labelled = [Query(id=query.id, query=query.query) for query in queries if query.id in gold]
    if not labelled:
        raise SetupError(
            f"No query of {folder} has a label: queries have ids such as {quoted(queries[0].id)}, and {labels.name} "
            f"such as {quoted(next(iter(gold)))}. Give both the same ids."
        )
    left_out = len(queries) - len(labelled)
    notes = [f"Left out, with no label of grade {min_grade} or more in {labels.name}: {counted(left_out, 'query')}."]
    corpus = corpus or _first_file(folder, ("corpus.jsonl",))
    key = read_facts(folder / "facts.jsonl") if (folder / "facts.jsonl").is_file() else {}
    evidence = _evidence(folder / "gold.jsonl")
    return Dataset(dataset_name(folder), corpus, labelled, gold, evidence, notes if left_out else [], key)


def _first_file(folder: Path, names: Iterable[str]) -> Path:
    paths = [folder / name for name in names]
    if found := next((path for path in paths if path.is_file()), None):
        return found
    raise SetupError(f"{paths[0]} is missing. {_BEIR}")


def _evidence(path: Path) -> dict[tuple[str, str], list[str]]:
    """Optional, from rows such as {"_id": QUERY, "evidence": [{"corpus_id": DOCUMENT, "fact": SENTENCE}]}."""
    facts: dict[tuple[str, str], list[str]] = {}
    for _, cells in read_rows(path, ("_id",)) if path.is_file() else ():
        entries = cells.get("evidence")
        for entry in entries if isinstance(entries, list) else ():
            if isinstance(entry, dict) and isinstance(entry.get("fact"), str):
                facts.setdefault((str(cells.get("_id")), str(entry.get("corpus_id"))), []).append(entry["fact"])
    return facts


def _saved_corpus(published: Published, out: Path) -> Path:
    rows = [{"_id": doc.id, "title": doc.title, "text": doc.text} for _, doc in sorted(published.documents.items())]
    path = out / "corpora" / f"{digest(rows)}.jsonl"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, (json.dumps(row, ensure_ascii=False).encode() + b"\n" for row in rows))
    return path
