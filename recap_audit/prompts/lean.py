"""The prompts of `lean` with a model. Its topics are single facts, and it keeps a list of what is still lacking.

Replies name documents by number under each fact, so an irrelevant document costs one number and not an entry.

To save tokens, the judge names an irrelevant document by its number alone, and reads no link addresses.
"""

from typing import Annotated

from recap_audit.prompts.replies import OrEmpty, OrNone, Reply, SkipInvalid
from recap_audit.prompts.template import FENCE_RULE, Prompt
from recap_audit.state.records import Importance

Numbers = Annotated[list[int], OrEmpty]
Texts = Annotated[list[str], OrEmpty]


class AnswerFacts(Reply):
    facts: list[str]
    lacking: Texts = []
    anchors: Texts = []


class NewFact(Reply):
    documents: Numbers
    fact: str
    importance: Importance


class MissedFact(NewFact):
    confidence: Annotated[float | None, OrNone] = None


class KnownFact(Reply):
    topic: int
    documents: Numbers


class Conflict(Reply):
    documents: Numbers
    topic: Annotated[int | None, OrNone] = None
    label: str


class ServedFacts(Reply):
    known: Annotated[list[KnownFact], SkipInvalid] = []
    new: Annotated[list[NewFact], SkipInvalid] = []
    irrelevant: Numbers = []
    answered: bool
    lacking: list[str]
    anchors: Texts = []


class Searches(Reply):
    searches: list[str]


class MissedFacts(Reply):
    new: Annotated[list[MissedFact], SkipInvalid] = []
    contradictions: Annotated[list[Conflict], SkipInvalid] = []
    known: Annotated[list[KnownFact], SkipInvalid] = []
    irrelevant: Numbers = []
    filled: Numbers = []
    anchors: Texts = []


FACT_REPLIES = (ServedFacts, MissedFacts)


class LabelGroup(Reply):
    labels: Numbers
    same_as_topic: Annotated[int | None, OrNone] = None


class LabelGroups(Reply):
    groups: Annotated[list[LabelGroup], SkipInvalid]


_ANCHORS = "names, identifiers, settings, commands or error names, copied exactly"
_IMPORTANCE = """\
A fact is major if the asker would believe or do something wrong without it: it answers a part of the query, or it is \
a step that can't be skipped, a usual way or cause, or a limit that would stop them. Background, options, special \
cases and further ways to do what is already answered are minor."""

BRIDGE = """\
One link of a chain counts, and is major: asked who founded the firm that makes a product, a page that only names the \
firm gives a fact.
"""

LEAN_ANSWER = Prompt(
    name="lean_answer",
    step="answer",
    instructions=f"""\
Answer the query from the documents alone, in under 100 words; set aside what you know yourself. If they leave a part \
of it unanswered, end with "Not in the documents:" and name that part.
{FENCE_RULE}""",
    inputs="{documents}\n\n{query}",
    required=("query", "documents"),
)

LEAN_EXTRACT = Prompt(
    name="lean_extract",
    step="extract",
    instructions=f"""\
Take an answer to a query apart.
facts: up to 8 things that it states toward the query, each in under 20 words, with its specifics. A refusal has none.
lacking: what it says it does not know.
anchors: up to 5 {_ANCHORS} from the query or the answer.
{FENCE_RULE}""",
    inputs="{query}\n\n{answer}",
    required=("answer",),
    reply=AnswerFacts,
)

LEAN_RECONCILE = Prompt(
    name="lean_reconcile",
    step="reconcile",
    instructions=f"""\
A search returned these documents for a query. Record what they tell toward it, so that none of that is later reported \
as missed. The topics are facts already known. Put every document's number in known, new or irrelevant.
known: each topic that documents state, with those documents.
new: facts that help to answer the query and that the topics lack, each in under 20 words. {_IMPORTANCE}
{{bridge}}irrelevant: the other documents.
answered: whether the documents answer at least a part of what was asked, or a link of it. Background does not.
lacking: what the asker still needs and a search might find, in a few words each: an unanswered part, a step that \
can't be skipped, each missing link of a chain. Start from the given list. Leave out what would only be nice to have; \
it is empty if the query is answered.
anchors: up to 4 {_ANCHORS} from relevant documents, that lead toward what is lacking.
{FENCE_RULE}""",
    inputs="{query}\n\n{topics}\n\n{lacking}\n\n{documents}",
    required=("query", "topics", "documents"),
    reply=ServedFacts,
)

LEAN_GENERATE = Prompt(
    name="lean_generate",
    step="generate",
    instructions=f"""\
A search for the query found only the facts listed as topics. Write up to {{count}} searches for documents that it may \
have missed: first for what is lacking, then for anything else that a complete answer needs, such as a required step, \
another usual way or cause, a limit, or a further member of a list.
Seek one thing in each, in 3 to 10 words that the wanted document would use. Draw on what you know of the subject to \
guess its terms. Don't reword the query or an earlier probe. Each search costs money: write fewer if fewer are \
needed, and none if nothing worth finding is left.
{{rules}}{FENCE_RULE}""",
    inputs="{query}\n\n{topics}\n\n{lacking}{anchors}{probes}",
    required=("query", "topics"),
    reply=Searches,
)

LEAN_JUDGE = Prompt(
    name="lean_judge",
    step="judge",
    instructions=f"""\
A search for the query missed these documents. The topics are the facts already known. Find what else the asker \
needed. Classify sensitive matter neutrally. Put every document's number in one of the first four lists.
new: a fact that helps with this very query and that the topics lack, in under 25 words, with all documents that state \
it. Make one entry of facts that come from the same documents. What is listed as lacking, a further member of a list \
that was asked for, and the command or value needed to act on a topic are new. {_IMPORTANCE} Confidence, from 0 to 1, \
is the chance that an expert's short answer would include it. Under 0.25 it is trivia: leave it out.
{{bridge}}contradictions: documents that show a topic to be false or out of date in the asker's own case, with that \
topic and a label that says how. Another product, plan or situation is no contradiction.
known: each topic that documents state, even in passing, with those documents.
irrelevant: the rest, also those about another product or task, and those that mention a fact without giving it.
filled: the numbers of the lacking items that these documents settle.
anchors: if something is still lacking, up to 4 {_ANCHORS} from the new facts' documents, that lead toward it.
{FENCE_RULE}""",
    inputs="{query}\n\n{topics}\n\n{lacking}\n\n{documents}",
    required=("query", "topics", "documents"),
    reply=MissedFacts,
)

LEAN_DEDUP = Prompt(
    name="lean_dedup",
    step="dedup",
    instructions=f"""\
The labels are facts found for a query, and the topics are facts known before. Group the numbers of labels that tell \
the asker the same thing, the clearest first. If a group only repeats a topic, give that topic's number. Different \
steps, causes or members of a list stay apart. Leave out a label that stands alone and is new.
{FENCE_RULE}""",
    inputs="{query}\n\n{topics}\n\n{labels}",
    required=("topics", "labels"),
    reply=LabelGroups,
)

LEAN_PROMPTS = (LEAN_ANSWER, LEAN_EXTRACT, LEAN_RECONCILE, LEAN_GENERATE, LEAN_JUDGE, LEAN_DEDUP)
