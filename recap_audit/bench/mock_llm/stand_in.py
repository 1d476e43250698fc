"""A stand-in for a hosted model, for counting what an audit sends and receives.

Labels decide its verdicts and whether anything is still lacking. Every other reply is written from the request alone.
It says nothing about how well a real model judges.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from recap_audit.analysis.facts import stated
from recap_audit.bench.datasets import Dataset
from recap_audit.bench.mock_llm import stand_in_writer as writer
from recap_audit.bench.mock_llm.server import Call, ChatServer, Response, as_facts, completion
from recap_audit.inputs.selection import digest
from recap_audit.retrievers.index.folders import file_hashes
from recap_audit.state.records import Passage
from recap_audit.state.settings import Price
from recap_audit.text.embeddings import token_ids
from recap_audit.text.excerpts import OMISSION, shorten, without_addresses
from recap_audit.text.sameness import squash

NAME = "stand-in"
PRICE = Price(input=2, output=8)
NOTE = (
    "No real model was called. A stand-in server judged by the gold labels and wrote its other replies from the "
    "requests alone. Tokens, schemas included, are counted with Llama 2's tokenizer and priced as GPT-4.1's ($2 and $8 "
    "a million, no cache discount). It can't show whether a real model judges as well in batches: use recap rejudge."
)
_LABEL_CHARS = 200
_SOURCE = re.compile(r"\A(?:.* \| )?source: .*")


class _Gold(NamedTuple):
    texts: tuple[str, str]  # squashed: as it is, and without link addresses
    sentences: list[str]  # its evidence, where the dataset gives that
    facts: dict[str, bool]  # the label of each fact that it states, and whether that is vital

    def is_shown_in(self, shown: str) -> bool:
        """Whole, or as an excerpt. Where the evidence sentences are known, the excerpt must still hold one."""
        lines = _SOURCE.sub("", shown.replace("&lt;", "<"), 1).replace(OMISSION, "\n").split("\n")
        pieces = [piece for line in lines if (piece := squash(line))]
        if not pieces or not any(all(piece in text for piece in pieces) for text in self.texts):
            return False
        return not self.sentences or any(sentence in "".join(pieces) for sentence in self.sentences)


class StandIn:
    def __init__(self, dataset: Dataset, documents: Mapping[str, Passage]) -> None:
        """`documents` holds the labelled ones, by id. Without an answer key, each gold document is one vital fact."""
        self._gold: dict[str, list[_Gold]] = {}
        for query in dataset.queries:
            for doc_id in sorted(dataset.labelled(query.id) & documents.keys()):
                whole = documents[doc_id].full_text
                texts = (squash(whole), squash(without_addresses(whole)))
                evidence = [one for one in map(squash, dataset.evidence.get((query.id, doc_id), ())) if one in texts[0]]
                if key := dataset.key.get(query.id):
                    facts = {shorten(one.fact, _LABEL_CHARS): one.vital for one in stated(key.facts, [doc_id])}
                else:
                    facts = {writer.label_of(whole, query.query): True}
                self._gold.setdefault(_key(query.query), []).append(_Gold(texts, evidence, facts))
        labels = sorted((query_id, sorted(dataset.labelled(query_id))) for query_id in dataset.gold)
        keyed = [[(one.fact, one.vital) for one in key.facts] for _, key in sorted(dataset.key.items())]
        code = file_hashes([Path(__file__), Path(writer.__file__)])
        self.fingerprint = digest(labels, keyed, sorted(dataset.evidence.items()), code)

    @contextmanager
    def serving(self) -> Iterator[Any]:
        """The real OpenAI client, pointed at this stand-in on loopback."""
        from langchain_openai import ChatOpenAI
        from pydantic import SecretStr

        with ChatServer(self.respond) as server:
            yield ChatOpenAI(model=NAME, base_url=server.url, api_key=SecretStr("no-key"))

    def respond(self, call: Call) -> Response:
        return completion(call, self.reply(call), count=count_tokens)

    def reply(self, call: Call) -> Any:
        if call.prompt in writer.WRITERS:
            return writer.WRITERS[call.prompt](call)
        gold = self._gold.get(_key(call.fenced("query")[0]), [])
        topics = {line.partition(". ")[2]: number for number, line in enumerate(call.lines("topics"), 1)}
        shown = call.fenced("document")
        facts = [{k: v for one in gold if one.is_shown_in(text) for k, v in one.facts.items()} for text in shown]
        verdicts = [_verdict(*pair, topics, call.prompt == "judge") for pair in zip(shown, facts, strict=True)]
        if call.prompt.startswith("lean_"):
            return _lean_reply(call, verdicts, facts, topics, gold)
        if call.prompt == "judge":
            return verdicts[0]
        numbered = [{"doc_number": number, **verdict} for number, verdict in enumerate(verdicts, 1)]
        return {"verdicts": numbered} if call.prompt == "judge_batch" else {"documents": [*map(_reconciled, numbered)]}


def _verdict(shown: str, facts: Mapping[str, bool], topics: Mapping[str, int], always_explain: bool) -> dict[str, Any]:
    label = max((label for label in facts if label not in topics), key=facts.__getitem__, default=None)
    return {
        "verdict": "NEW_TOPIC" if label else "REDUNDANT" if facts else "IRRELEVANT",
        "topic_label": label,
        "parent_topic": None,
        "existing_topics_covered": [topics[known] for known in facts if known in topics],
        "reason": writer.reason(shown, bool(facts)) if facts or always_explain else None,
        "confidence": 0.9 if label else None,
    }


def _lean_reply(
    call: Call,
    verdicts: list[dict[str, Any]],
    facts: list[dict[str, bool]],
    topics: Mapping[str, int],
    gold: list[_Gold],
) -> dict[str, Any]:
    """Something is lacking until every vital fact has been seen."""
    vital = {label for one in gold for label, is_vital in one.facts.items() if is_vital}
    rated = [{**one, "importance": "major" if one["topic_label"] in vital else "minor"} for one in verdicts]
    reply = as_facts(call, rated, complete=vital <= {*topics, *(label for own in facts for label in own)})
    if call.prompt == "lean_reconcile":  # a served document counts for every fact that it states
        reply["new"] = [
            {
                "documents": [number for number, own in enumerate(facts, 1) if label in own],
                "fact": label,
                "importance": "major" if label in vital else "minor",
            }
            for label in dict.fromkeys(label for own in facts for label in own if label not in topics)
        ]
    accepted = [text for text, own in zip(call.fenced("document"), facts, strict=True) if own]
    return {**reply, "anchors": writer.new_names(accepted, call.fenced("query")[0])}


@lru_cache(maxsize=64)  # the schemas come with every call
def count_tokens(text: str) -> int:
    return len(token_ids([text])[0])


def _key(query: str) -> str:
    return squash(query.replace("&lt;", "<"))


def _reconciled(verdict: Mapping[str, Any]) -> dict[str, Any]:
    relevant = verdict["verdict"] != "IRRELEVANT"
    return {
        "doc_number": verdict["doc_number"],
        "entity_match": relevant,
        "maps_to": verdict["existing_topics_covered"],
        "classification": verdict["verdict"] if relevant else "OFF_TOPIC",
        "new_topic_label": verdict["topic_label"],
        "parent_topic": None,
    }
