"""A stand-in for a hosted model, for counting what an audit sends and receives.

Gold labels decide its verdicts, and nothing else: every other reply is written from the request alone. It can't tell
which profile is asking. It says nothing about how well a real model judges.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from recap_audit.bench.datasets import Dataset
from recap_audit.bench.mock_llm import stand_in_writer as writer
from recap_audit.bench.mock_llm.server import Call, ChatServer, Response, completion
from recap_audit.inputs.selection import digest
from recap_audit.retrievers.index.folders import file_hashes
from recap_audit.state.records import Passage
from recap_audit.state.settings import Price
from recap_audit.text.embeddings import token_ids
from recap_audit.text.excerpts import OMISSION
from recap_audit.text.sameness import squash

NAME = "stand-in"
PRICE = Price(input=2, output=8)
NOTE = (
    "No real model was called. A stand-in server judged by the gold labels and wrote its other replies from the "
    "requests alone. Tokens, schemas included, are counted with Llama 2's tokenizer and priced as GPT-4.1's ($2 and $8 "
    "a million, no cache discount). It can't show whether a real model judges as well in batches: use recap rejudge."
)


class _Gold(NamedTuple):
    text: str
    facts: list[str]

    def is_shown_in(self, shown: str) -> bool:
        """Whole, or as an excerpt. Where the evidence sentences are known, the excerpt must still hold one."""
        pieces = [piece for line in shown.replace(OMISSION, "\n").split("\n") if (piece := squash(line))]
        if not pieces or not all(piece in self.text for piece in pieces):
            return False
        return not self.facts or any(fact in "".join(pieces) for fact in self.facts)


class StandIn:
    def __init__(self, dataset: Dataset, documents: Mapping[str, Passage]) -> None:
        """`documents` holds the gold ones, by id."""
        self._gold: dict[str, list[_Gold]] = {}
        for query in dataset.queries:
            for doc_id in sorted(dataset.gold[query.id] & documents.keys()):
                text = squash(documents[doc_id].full_text)
                facts = [fact for fact in map(squash, dataset.facts.get((query.id, doc_id), ())) if fact in text]
                self._gold.setdefault(_key(query.query), []).append(_Gold(text, facts))
        labels = sorted((query_id, sorted(gold)) for query_id, gold in dataset.gold.items())
        code = file_hashes([Path(__file__), Path(writer.__file__)])
        self.fingerprint = digest(labels, sorted(dataset.facts.items()), code)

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
        if call.prompt not in ("judge", "judge_batch", "reconcile"):
            return writer.WRITERS[call.prompt](call)
        query = call.fenced("query")[0]
        topics = {line.partition(". ")[2]: number for number, line in enumerate(call.lines("topics"), 1)}
        verdicts = [self._verdict(query, topics, shown, call.prompt == "judge") for shown in call.fenced("document")]
        if call.prompt == "judge":
            return verdicts[0]
        numbered = [{"doc_number": number, **verdict} for number, verdict in enumerate(verdicts, 1)]
        return {"verdicts": numbered} if call.prompt == "judge_batch" else {"documents": [*map(_reconciled, numbered)]}

    def _verdict(self, query: str, topics: Mapping[str, int], shown: str, always_explain: bool) -> dict[str, Any]:
        is_gold = any(gold.is_shown_in(shown.replace("&lt;", "<")) for gold in self._gold.get(_key(query), ()))
        label = writer.label_of(shown, query) if is_gold else ""
        is_new = is_gold and label not in topics
        return {
            "verdict": "NEW_TOPIC" if is_new else "REDUNDANT" if is_gold else "IRRELEVANT",
            "topic_label": label if is_new else None,
            "parent_topic": None,
            "existing_topics_covered": [topics[label]] if is_gold and not is_new else [],
            "reason": writer.reason(shown, is_gold) if is_gold or always_explain else None,
            "confidence": 0.9 if is_new else None,
        }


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
