"""The stand-in's answers, topics, anchors and probes. They come from a request's text, never from gold labels."""

import random
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice, zip_longest
from typing import Any

from recap_audit.bench.mock_llm.server import Call
from recap_audit.state.probing import contains
from recap_audit.text.lexicon import content_words
from recap_audit.text.phrases import has_capitals, phrases
from recap_audit.text.refusals import is_refusal
from recap_audit.text.sentences import sentences
from recap_audit.text.tokens import terms

_LABEL_WORDS = (7, 12)
_ANCHOR_LINE = re.compile(r"(.*) \(from (\w+)(, untried)?\)")
_TOPIC_LINE = re.compile(r"(\d+)\. (.*?)(?: \(\w+; documents: (\d+)\))?")
_QUERY_FIRST, _KEEP_SHORT = "First ask about each anchor from the query", "keep a question on an anchor short"


def answer(call: Call) -> str:
    """Up to three sentences, each for the rarest words of the query that the earlier ones leave open."""
    query = call.fenced("query")[0]
    left, chosen = {word.term: word.rarity for word in content_words(query)}, list[str]()
    options = [(text, set(terms(text))) for document in call.fenced("document") for text in _statements(document)]
    while options and len(chosen) < 3:
        text, words = max(options, key=lambda option: sum(left[term] for term in left if term in option[1]))
        if words.isdisjoint(left):
            break
        chosen.append(text)
        left = {term: rarity for term, rarity in left.items() if term not in words}
    if left or not chosen:
        chosen.append(f"The context is insufficient on: {' '.join(_words_with(query, set(left)))}.")
    return "\n".join(chosen)


def extract(call: Call) -> dict[str, Any]:
    lines = [line for line in call.fenced("answer")[0].split("\n") if not is_refusal(line)]
    return {"topics": [_label(line) for line in lines[:5]]}


def ledger(call: Call) -> dict[str, Any]:
    query, answer = call.fenced("query")[0], call.fenced("answer")[0]
    stated = "\n".join(part for part in sentences(answer) if not is_refusal(part))
    new = [name for name in _names(stated) if not contains(query, name)]
    return {"query_anchors": _names(query)[:6], "answer_anchors": new[:6]}


def generate(call: Call) -> dict[str, Any]:
    """As the prompt asks: new names first, three roles or more, a weak topic, and no failed probe again."""
    query, count, failed = call.fenced("query")[0], _count(call), call.lines("probes")
    topics = [match.groups() for line in call.lines("topics") if (match := _TOPIC_LINE.fullmatch(line))]
    topics.sort(key=lambda topic: (topic[2] != "1", -int(topic[0])))  # one document is a lead that wants support
    known = " ".join(label for _, label, documents in topics if documents != "0")
    anchors = sorted(_ranked_anchors(call, known), key=lambda name: any(contains(probe, name) for probe in failed))
    chance = random.Random(call.text)  # the generator runs at a temperature
    anchored = _anchored(query, anchors, known, _KEEP_SHORT in call.text, chance)
    free = _free(query, [(int(number), label) for number, label, _ in topics], chance)
    anchored, free = ((probe for probe in some if probe["question"] not in failed) for some in (anchored, free))
    first = list(islice(anchored, count - 2 if count >= 4 else count))
    distinct = {probe["question"]: probe for probe in chain(first, islice(free, 2), anchored, free)}
    hidden = "role" if call.schema and call.schema["name"] == "PlainQuestions" else None
    return {"questions": [{k: v for k, v in probe.items() if k != hidden} for probe in distinct.values()][:count]}


def reformulate(call: Call) -> dict[str, Any]:
    words = call.fenced("probe")[0].split()
    return {"reformulations": [" ".join(words[:at] + words[at + 1 :]) for at in range(_count(call))]}


def dedup(call: Call) -> dict[str, Any]:
    labels = [line.removeprefix("- ") for line in call.lines("labels")]
    alone = {"overlaps_existing": False, "existing_topic_id": None}
    return {"clusters": [{"canonical_label": label, "merged_labels": [label], **alone} for label in labels]}


def lean_extract(call: Call) -> dict[str, Any]:
    lacking = [line for line in call.fenced("answer")[0].split("\n") if is_refusal(line)]
    anchors = ledger(call)
    names = [*anchors["answer_anchors"], *anchors["query_anchors"]]
    return {"facts": extract(call)["topics"], "lacking": lacking, "anchors": names[:5]}


def lean_generate(call: Call) -> dict[str, Any]:
    """The query's own words about each anchor that no probe has named, and then about each topic."""
    query, earlier = call.fenced("query")[0], "\n".join(call.lines("probes"))
    asked = " ".join(_unnamed(query)[-3:])
    names = [name for name in _ranked_anchors(call, "") if not contains(earlier, name)]
    subjects = [" ".join(line.split()[1:5]) for line in reversed(call.lines("topics"))]
    searches = (f"{subject} {asked}" for subject in dict.fromkeys([*names, *subjects]))
    return {"searches": [search for search in searches if search not in earlier][: _count(call)]}


def lean_dedup(call: Call) -> dict[str, Any]:
    return {"groups": []}


def new_names(documents: list[str], query: str) -> list[str]:
    """Up to four names that the query lacks, taken from each document in turn."""
    own = ([name for name in _names(document[:600]) if not contains(query, name)] for document in documents)
    return list(dict.fromkeys(name for names in zip_longest(*own) for name in names if name))[:4]


WRITERS: dict[str, Callable[[Call], Any]] = {
    step.__name__: step
    for step in (answer, extract, ledger, generate, reformulate, dedup, lean_extract, lean_generate, lean_dedup)
}


def label_of(document: str, query: str) -> str:
    wanted = set(terms(query))
    return _label(max(_statements(document), key=lambda text: len(wanted.intersection(terms(text))), default=""))


def reason(document: str, relevant: bool) -> str:
    subject = " ".join(document[:200].split()[:5])
    ending = "gives a fact that the answer to the query depends on" if relevant else "does not help to answer the query"
    return f"The document is about {subject} and {ending}."


def _statements(document: str) -> list[str]:
    """Its sentences. A title goes before each, since a model would name the subject where the text says "it"."""
    title, _, text = document.partition("\n")
    if not text or len(title) > 100:
        return sentences(document)
    return [part if contains(part, title) else f"{title}: {part}" for part in sentences(text)]


def _label(statement: str) -> str:
    fewest, most = _LABEL_WORDS
    words = statement.rstrip(".").split()[:most]
    return " ".join(words + ["and", "what", "else", "is", "known", "about", "it"][: max(0, fewest - len(words))])


def _ranked_anchors(call: Call, known: str) -> list[str]:
    """Untried ones first and the query's last, but for one that the prompt wants asked about before all."""
    listed = [match.groups() for line in call.lines("anchors") if (match := _ANCHOR_LINE.fullmatch(line))]
    unknown = [text for text, source, _ in listed if source == "query" and not contains(known, text)]
    listed.sort(key=lambda entry: (not entry[2], entry[1] == "query"))
    return list(dict.fromkeys([*(unknown[:1] if _QUERY_FIRST in call.text else []), *(entry[0] for entry in listed)]))


def _anchored(
    query: str, anchors: list[str], known: str, short: bool, chance: random.Random
) -> Iterator[dict[str, Any]]:
    """Each anchor once, and then in its other role. It is asked what the known topics leave open."""
    unnamed, names = _unnamed(query), _names(query)
    asked = _words_with(" ".join(unnamed), set(terms(query)) - set(terms(known))) or unnamed
    for turn in (0, 1):
        for place, anchor in enumerate(anchors):
            start = chance.randrange(max(1, len(asked) - 2))
            if (not short and place % 3 == 1) != turn:
                put_in = names and not contains(query, anchor)
                question = query.replace(names[0], anchor, 1) if put_in else f"For {anchor}: {query}"
                yield _probe("constraint-tightened", question, anchor)
            elif short:
                yield _probe("entity-anchored", f"{anchor} {' '.join(asked[start:][:1])}?", anchor)
            else:
                yield _probe("entity-anchored", f"What about the {' '.join(asked[start:][:3])} of {anchor}?", anchor)


def _free(query: str, aims: list[tuple[int, str]], chance: random.Random) -> Iterator[dict[str, Any]]:
    """Probes without an anchor. The first go for the neediest topics, by their names and by their ideas."""
    asked, conditions = " ".join(_unnamed(query)), _names(query)
    chance.shuffle(conditions)
    relaxed = [(number, f"With {' and '.join(_names(label)[:2])}, what is the {asked}?") for number, label in aims]
    concepts = [(number, f"What is there on {' '.join(_unnamed(label))}?") for number, label in aims]
    without = [(None, " ".join(query.replace(name, "", 1).split())) for name in conditions]
    for pair in zip_longest([*relaxed, *without], [*concepts, (None, f"What is there on {asked}?")]):
        for role, entry in zip(("constraint-relaxed", "concept-anchored"), pair, strict=True):
            if entry:
                yield _probe(role, entry[1], target=entry[0])
    yield _probe("inverse-negation", f"What is against this: {query}")


def _probe(role: str, question: str, anchor: str | None = None, target: int | None = None) -> dict[str, Any]:
    return {"role": role, "anchor": anchor, "targets_topic_id": target, "question": question}


def _names(text: str) -> list[str]:
    """Names, then numbers and dates; in text without any, key phrases."""
    found = [phrase for part in sentences(text) for phrase in phrases(part, has_capitals(text)) if phrase.whole]
    literal = sorted((phrase for phrase in found if phrase.kind != "phrase"), key=lambda phrase: phrase.kind != "name")
    return list(dict.fromkeys(phrase.text for phrase in literal or found))


def _unnamed(query: str) -> list[str]:
    """What the query asks, without the names that it asks it of."""
    everything = set(terms(query))
    return _words_with(query, everything - set(terms(" ".join(_names(query)))) or everything)


def _words_with(query: str, wanted: set[str]) -> list[str]:
    return [word.strip("?,.") for word in query.split() if wanted.intersection(terms(word))]


def _count(call: Call) -> int:
    asked = re.search(r"(?:exactly|up to) (\d+) (?:search|ways)", call.text)
    return int(asked.group(1)) if asked else 5
