"""A person's labels, which override the engine's verdicts."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from recap_audit.analysis.scoring import whole_id
from recap_audit.errors import SetupError
from recap_audit.gate.evidence import MAJOR, Chance, Evidence, KnownTopic
from recap_audit.gate.matching import Text, mostly_held
from recap_audit.gate.pool import Pool
from recap_audit.inputs.qrels import decode_id, read_grades
from recap_audit.runs.run import Run
from recap_audit.state.result import AuditResult
from recap_audit.text.excerpts import shorten

Grades = Mapping[str, Mapping[str, float]]  # query id -> document id -> grade
LabelSource = str | Path | Grades | None
_LABEL_CHARS = 100


@dataclass
class Marks:
    """One query's labelled documents."""

    needed: list[list[Text]] = field(default_factory=list)  # each is one document, or the chunks of one
    not_needed: list[Text] = field(default_factory=list)

    def rule_out(self, text: Text) -> bool:
        """Whether this text, or a document that it was cut from, is marked as not needed."""
        return self._is_in(text, self.not_needed) and not self.require(text)

    def require(self, text: Text) -> bool:
        """Whether this text, or a document that it was cut from, is marked as needed."""
        return self._is_in(text, [part for parts in self.needed for part in parts])

    def unlabelled(self, texts: Sequence[Text]) -> list[Text]:
        """Those of `texts` on which a model's verdict would still count."""
        return [text for text in texts if not (self.rule_out(text) or self.require(text))]

    def applied_to(self, pool: Pool, query: str) -> Pool:
        """The pool in which an unneeded document backs nothing, and a needed one is a major topic of its own."""
        if not (self.needed or self.not_needed):
            return pool
        unneeded = {text for text in pool.stand_ins if self.rule_out(text)}
        topics = [
            replace(topic, sources=sources, similar=_without(topic.similar, unneeded))
            for topic in pool.topics
            if (sources := {one: label for one, label in topic.sources.items() if not self.rule_out(one.text)})
        ]
        for parts in self.needed:
            own = [topic for topic in topics if all(self._is_in(one.text, parts) for one in topic.sources)]
            if not own:
                label = shorten(parts[0].passage.title or parts[0].body or parts[0].passage.id, _LABEL_CHARS)
                topics.append(KnownTopic(label, MAJOR, {Evidence(part, query, [label]): label for part in parts}))
            for topic in own:
                topic.weight, topic.doubt, topic.similar = MAJOR, 0.0, {}
        return Pool(topics, _without(pool.stand_ins, unneeded))

    @staticmethod
    def _is_in(text: Text, documents: Sequence[Text]) -> bool:
        return bool(documents) and mostly_held(text, documents)


class Labels:
    """Labels for the queries of a run. A grade of 1 or more means needed.

    Args:
        source: A qrels file, the grades by query id and document id, or None.
        run: The base run, whose query ids the labels use.
    """

    def __init__(self, source: LabelSource, run: Run) -> None:
        grades = read_labels(source)
        ids = set(run.result_offsets() if grades else ())
        self._grades = {decode_id(str(query_id), ids): documents for query_id, documents in grades.items()}
        self._total = sum(map(len, grades.values()))
        self._applied: set[tuple[str, str]] = set()
        if grades and ids.isdisjoint(self._grades):
            raise SetupError(
                f"The labels are for other queries, such as {next(iter(grades))!r}. Use the base run's query ids, "
                "as the marks saved from its report do."
            )

    def marks(self, audits: Sequence[tuple[Run, AuditResult]], served: Sequence[Text]) -> Marks:
        """One query's labels, with each id looked up in its audits, the base first, and then in `served`."""
        marks = Marks()
        query_id = audits[0][1].query_id
        for name, grade in self._grades.get(query_id, {}).items():
            lookups = (*(_seen_by(run, result, str(name)) for run, result in audits), _among(served, str(name)))
            if texts := next(filter(None, lookups), None):
                self._applied.add((query_id, name))
                if grade >= 1:
                    marks.needed.append(texts)
                else:
                    marks.not_needed += texts
        return marks

    @property
    def notes(self) -> list[str]:
        """How many labels were applied, once all queries have been seen."""
        if not self._total:
            return []
        unused = " The others name a document that no search returned, or a query that wasn't compared."
        count = len(self._applied)
        return [f"{count} of {self._total} labels were applied.{unused if count < self._total else ''}"]


def read_labels(source: LabelSource) -> Grades:
    """The grades in a qrels file, or those that were given."""
    return read_grades(source) if isinstance(source, str | Path) else source or {}


def _seen_by(run: Run, result: AuditResult, name: str) -> list[Text]:
    stands_for = {doc_id: doc_id for doc_id in result.document_keys} | result.copies
    ids = dict.fromkeys(stands_for[doc_id] for doc_id in _named(name, stands_for))
    return [Text(passage) for passage in run.documents(result, ids).values()]


def _among(texts: Sequence[Text], name: str) -> list[Text]:
    by_id = {text.passage.id: text for text in texts}
    return [by_id[doc_id] for doc_id in _named(name, by_id)]


def _named(name: str, ids: Collection[str]) -> list[str]:
    """The id itself, or else those of its chunks."""
    name = decode_id(name, {*ids, *map(whole_id, ids)})
    return [name] if name in ids else [doc_id for doc_id in ids if whole_id(doc_id) == name]


def _without(chances: Mapping[Text, Chance], texts: Collection[Text]) -> dict[Text, Chance]:
    return {text: chance for text, chance in chances.items() if text not in texts}
