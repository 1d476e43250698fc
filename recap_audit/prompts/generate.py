"""The probe generator's prompt. Each mechanism that is switched off leaves its rule and its input out."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from recap_audit.prompts.replies import OrNone, Reply, SkipInvalid
from recap_audit.prompts.template import FENCE_RULE, Prompt, fence_lines, fence_topics
from recap_audit.state.records import Anchor, Probe, Role, Topic
from recap_audit.state.settings import Settings

_ANCHORS_SHOWN = 30


class PlainQuestion(Reply):
    anchor: Annotated[str | None, OrNone] = Field(None, description="The anchor that it contains, if any.")
    targets_topic_id: Annotated[int | None, OrNone] = Field(None, description="The topic it aims at, if any.")
    question: str


class _Tagged(Reply):
    role: Role


class TaggedQuestion(PlainQuestion, _Tagged):
    pass


class Questions(Reply):
    questions: Annotated[list[TaggedQuestion], SkipInvalid]


class PlainQuestions(Reply):
    questions: Annotated[list[PlainQuestion], SkipInvalid]


GENERATE = Prompt(
    name="generate",
    step="generate",
    instructions=f"""\
A search for the query below found only the listed topics. Write exactly {{count}} search questions that would reach \
documents it missed. Each must seek something that helps to answer the query, and stand on its own.
{{rules}}{FENCE_RULE}""",
    inputs="{query}\n\n{topics}{anchors}{failed_probes}",
    required=("query", "topics"),
    reply=Questions,
)

_LEDGER_RULE = """\
The anchors are literal strings. Those from the answer or a document are names that the query never mentioned, and \
the likeliest way to the missing evidence. Use them letter for letter."""
_UNTRIED_RULE = """\
First ask about each anchor from the query that no topic with documents names, then about the anchors marked untried. \
Only the top results are read, so keep a question on an anchor short: the anchor and a word or two of what is wanted."""
_COUNTS_RULE = """\
Put weak topics before strong ones. If a topic is weak, aim at least one question at it and set targets_topic_id."""
_ROLES_RULE = """\
Give each question one role:
- entity-anchored: asks something else about one {name}.
- concept-anchored: asks about an idea or mechanism involved, and names no entity.
- constraint-relaxed: the query with one condition (a date, a place, a qualifier) taken out.
- constraint-tightened: the query with one {name} put in.
- inverse-negation: looks for the opposite case or for counter-evidence. One at most.
For entity-anchored and constraint-tightened, put that {name} in the anchor field and, unchanged, in the question.
Mix the roles: with four questions or more, use at least three. Never use one role with the same anchor twice."""
_CHAIN_RULE = """\
If the query is a chain of facts about named things, write a search for each link that no probe has sought, known or \
not: the names in it and a word or two for how they relate. Begin with the next missing link, by the last name found."""
_FAILURES_RULE = "The listed probes found nothing new. Go in other directions; don't reword them."


def generator_rules(settings: Settings) -> str:
    rules = (
        (settings.ledger, _LEDGER_RULE),
        (settings.ledger and settings.try_all_anchors, _UNTRIED_RULE),
        (settings.evidence_counts, _COUNTS_RULE),
        (settings.roles, _ROLES_RULE.format(name="listed anchor" if settings.ledger else "name")),
        (settings.failure_memory, _FAILURES_RULE),
    )
    return "".join(f"{rule}\n" for on, rule in rules if on)


def lean_generator_rules(settings: Settings) -> str:
    rules = (
        (settings.bridge_evidence, _CHAIN_RULE),
        (settings.ledger and settings.try_all_anchors, _UNTRIED_RULE),
        (settings.evidence_counts, "Put weak topics before strong ones."),
        (settings.roles, _ROLES_RULE.format(name="listed anchor" if settings.ledger else "name")),
    )
    return "".join(f"{rule}\n" for on, rule in rules if on)


def generator_inputs(
    settings: Settings,
    topics: Sequence[Topic],
    anchors: Sequence[Anchor],
    untried: Sequence[Anchor],
    failed: Sequence[Probe],
) -> dict[str, str]:
    def with_count(topic: Topic) -> str:
        count = len(topic.evidence)
        return f"{topic.id}. {topic.label} ({'weak' if count < 2 else 'strong'}; documents: {count})"

    def with_source(anchor: Anchor) -> str:
        return f"{anchor.text} (from {anchor.source}{', untried' if anchor in untried else ''})"

    shown = sorted(anchors, key=lambda anchor: (anchor not in untried, anchor.source == "document", -anchor.score))
    return {
        "topics": fence_lines("topics", map(with_count, topics)) if settings.evidence_counts else fence_topics(topics),
        "anchors": "\n\n" + fence_lines("anchors", map(with_source, shown[:_ANCHORS_SHOWN])) if settings.ledger else "",
        "failed_probes": "\n\n" + fence_lines("probes", (probe.question for probe in failed)) if failed else "",
    }
