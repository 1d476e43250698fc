"""The records that the loop passes around. Checkpoints name these classes, so they keep this module."""

import hashlib
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Role = Literal["entity-anchored", "concept-anchored", "constraint-relaxed", "constraint-tightened", "inverse-negation"]
VerdictName = Literal["NEW_TOPIC", "SUB_TOPIC", "REDUNDANT", "IRRELEVANT", "CONTRADICTORY"]
Importance = Literal["major", "minor"]  # major: it would change what the asker believes or does
Finding = Literal["missed", "no_evidence", "possible", "covered"]
StopReason = Literal["converged", "topic_cap", "max_iter", "no_probes", "judge_failed"]

ANCHORED_ROLES: tuple[Role, ...] = ("entity-anchored", "constraint-tightened")
NOVEL: tuple[VerdictName, ...] = ("NEW_TOPIC", "SUB_TOPIC")


def _empty() -> Any:
    """For records made by the hundred: pydantic deep-copies a plain [] each time."""
    return Field(default_factory=list)


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Passage(Record):
    """A document, or a chunk of one.

    Attributes:
        id: What identifies it. If it is empty, the audit derives one from the content.
        text: Its content.
        title: The title of its page or section.
        source: The file or address that it came from.
        page: Its page number, if it has one.
    """

    id: str = ""
    text: str = ""
    title: str = ""
    source: str = ""
    page: int | None = None

    @property
    def full_text(self) -> str:
        return f"{self.title}\n{self.text}" if self.title and not self.text.startswith(self.title) else self.text

    @property
    def key(self) -> str:
        """Where a run folder keeps it. The id alone won't do: two tenants may use one id for different texts."""
        fields = "\0".join((self.id, self.title, self.text, self.source, str(self.page)))
        return hashlib.blake2b(fields.encode(errors="replace"), digest_size=8).hexdigest()


class Turn(Record):
    """An earlier message of a conversation."""

    role: Literal["user", "assistant"]
    text: str


class Query(Record):
    """One question to audit, with whatever your application logged for it.

    Attributes:
        id: Names it in results and labels.
        query: The user's words; in a conversation, the last turn.
        answer: The answer that was served. None: the audit writes one.
        documents: The documents that were served. None: the audit retrieves them.
        context: The filter, tenant or user that goes with every search.
        history: The conversation's earlier turns.
        search_query: The standalone query that your application searched with.
    """

    id: str
    query: str
    answer: str | None = None
    documents: list[Passage] | None = None
    context: dict[str, Any] | None = None
    history: list[Turn] = _empty()
    search_query: str | None = None


class Topic(Record):
    id: int
    label: str
    source: Literal["answer", "reconcile", "probe"]
    iteration: int = 0
    is_gap: bool = False
    parent_id: int | None = None
    evidence: list[str] = []
    confidence: float | None = None  # gaps only: the highest among the verdicts behind it
    importance: Importance | None = None  # only from a model under `lean`, and not for the answer's own topics


class Contradiction(Record):
    """One claim of the answer that documents dispute."""

    label: str
    evidence: list[str] = []


class Overflow(Record):
    """A novel topic that did not fit under the topic cap."""

    label: str
    iteration: int
    evidence: list[str] = []


class Anchor(Record):
    """A ledger entry: a literal name, number, date or key phrase."""

    text: str
    source: Literal["query", "answer", "document"]
    doc_id: str | None = None
    iteration: int = 0
    score: float = 0.0  # the engine's own ranking; higher is better
    promising: bool = False  # with `try_all_anchors`, the loop doesn't converge until a probe has used it


class Probe(Record):
    """A search for something that the served documents lack.

    Attributes:
        question: The text that is searched.
        iteration: The round that asked it, from 1.
        role: `entity-anchored`, `concept-anchored`, `constraint-relaxed`, `constraint-tightened` or
            `inverse-negation`. None if roles are off, or a person wrote it.
        anchor: The literal name or identifier that it contains.
        targets_topic_id: The topic that it seeks more evidence for.
        reformulations: Other wordings, which are searched too.
        depth: Set only when the probe is the query itself, read this far down its own ranking.
        failed: None of its documents led to a new topic.
        error: Why the retriever could not run it.
    """

    question: str
    iteration: int = 0
    role: Role | None = None
    anchor: str | None = None
    targets_topic_id: int | None = None
    reformulations: list[str] = _empty()
    depth: int | None = None
    failed: bool = False
    error: str | None = None


class Candidate(Record):
    """A document to judge. If D0 held a part of it, `passage.text` is only the rest."""

    passage: Passage
    probes: list[int] = (
        _empty()
    )  # every probe of this round that brought it, as positions in the query's list of probes
    ranks: list[int] = _empty()  # its 1-based rank under each of them
    whole_text: str | None = None  # set when `passage.text` is only the rest

    @property
    def whole(self) -> Passage:
        return self.passage if self.whole_text is None else self.passage.model_copy(update={"text": self.whole_text})


class Verdict(Record):
    """An engine fills in the fields down to `sampled`; the loop adds the others."""

    doc_id: str
    verdict: VerdictName
    label: str | None = None  # for a novel verdict, or a contradiction
    parent_id: int | None = None  # for SUB_TOPIC
    covers: list[int] = _empty()  # known topics that it also covers
    reason: str = ""
    quote: str = ""  # the words that matter most
    confidence: float | None = None
    importance: Importance | None = None
    excerpted: bool = False  # only its most relevant parts were read
    sampled: bool = False  # screening would have dropped it; it was judged to measure that loss
    iteration: int = 0
    probes: list[int] = _empty()
    partial: bool = False  # D0 held a part of it, and only the rest was judged


class Unjudged(Record):
    doc_id: str
    reason: str
    iteration: int = 0  # 0 is a D0 document that could not be reconciled
    retryable: bool = False


class Screened(Record):
    """A candidate that the local scorer kept from the paid judge."""

    doc_id: str
    score: float
    iteration: int = 0


Outcome = Verdict | Unjudged | Screened


class Cluster(Record):
    """Labels that mean the same. `members` are positions in the list of labels that was given."""

    label: str
    members: list[int]
    existing_topic_id: int | None = None


class Case(Record):
    """What the audited application did with one query: Q, D0 and A0."""

    query_id: str
    query: str  # it stands alone: for a follow-up turn, this is what is searched
    last_turn: str | None = None  # the user's own words, if they differ from `query`
    history: list[Turn] = _empty()
    answer: str = ""
    initial: list[Passage] = []
    initial_from: Literal["log", "retriever"] = "retriever"
    context: dict[str, Any] | None = None
    cold_start: bool = False


class Flaw(Record):
    """A step that failed. A fatal one fails the query; any other leaves it incomplete."""

    message: str
    step: str = ""
    fatal: bool = False
    retryable: bool = False
