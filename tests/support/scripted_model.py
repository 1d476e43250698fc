"""A stand-in chat model on loopback. Its replies follow from the request alone, so every clean run is the same.

A document that says FACT:x is a new topic "x" unless that is known; one that says DENY contradicts the answer.
"""

import re
import threading
import time
import zlib

from langchain_openai import ChatOpenAI

from recap_audit.bench.mock_llm.server import ChatServer, Response, as_facts, completion


def error(status, message="went wrong", code=None, headers=None, **fields):
    return Response({"error": {"message": message, "code": code, **fields}}, status, headers or {})


def verdict_on(document, call):
    known = {label: int(number) for number, label in (line.split(". ", 1) for line in call.lines("topics"))}
    fact = re.search(r"FACT:([\w-]+)", document)
    if "DENY" in document:
        return {"verdict": "CONTRADICTORY", "reason": "It says otherwise."}
    if not fact:
        return {"verdict": "IRRELEVANT", "reason": "Another subject."}
    if fact[1] in known:
        return {"verdict": "REDUNDANT", "existing_topics_covered": [known[fact[1]]], "reason": "Known."}
    return {"verdict": "NEW_TOPIC", "topic_label": fact[1], "reason": f"It tells of {fact[1]}.", "confidence": 0.8}


def reply_to(call):
    query = "".join(call.fenced("query"))
    verdicts = [verdict_on(document, call) for document in call.fenced("document")]
    match call.prompt:
        case "answer":
            return "Corvin Mill grinds rye."
        case "extract":
            return {"topics": ["what the mill grinds"]}
        case "ledger":
            return {"query_anchors": query.split()[:1], "answer_anchors": ["Corvin Mill"]}
        case "reconcile":
            return {"documents": [_reconciled(number, verdict) for number, verdict in enumerate(verdicts, 1)]}
        case "generate":
            salt = zlib.crc32(call.body["messages"][-1]["content"].encode())
            count = int(re.search(r"exactly (\d+)", call.text)[1])
            return {
                "questions": [{"role": "concept-anchored", "question": f"{query} {salt} {n}"} for n in range(count)]
            }
        case "rewrite":
            return {"query": f"{query} {call.lines('history')[0].partition(': ')[2]}"}
        case "lean_extract":
            return {"facts": ["what the mill grinds"], "lacking": ["the rest"], "anchors": ["Corvin Mill"]}
        case "lean_reconcile" | "lean_judge":
            return as_facts(call, verdicts)
        case "lean_generate":
            salt = zlib.crc32(call.body["messages"][-1]["content"].encode())
            return {"searches": [f"{query} {salt} {n}" for n in range(int(re.search(r"up to (\d+)", call.text)[1]))]}
        case "lean_dedup":
            return {"groups": []}
        case "reformulate":
            return {"reformulations": [f"{call.fenced('probe')[0]} again {n}" for n in range(5)]}
        case "judge":
            return verdicts[0]
        case "judge_batch":
            return {"verdicts": [{"doc_number": number, **verdict} for number, verdict in enumerate(verdicts, 1)]}
        case "dedup":
            labels = [line[2:] for line in call.lines("labels")]
            return {"clusters": [{"canonical_label": label, "merged_labels": [label]} for label in labels]}


def _reconciled(number, verdict):
    name = verdict["verdict"] if verdict["verdict"] in ("NEW_TOPIC", "REDUNDANT") else "OFF_TOPIC"
    covered = verdict.get("existing_topics_covered", [])
    return {
        "doc_number": number,
        "classification": name,
        "maps_to": covered,
        "new_topic_label": verdict.get("topic_label"),
    }


class ScriptedModel(ChatServer):
    """Set `interfere` to a function of the call; a Response that it returns is sent in place of the usual one."""

    def __init__(self, interfere=None, delay=0.0):
        super().__init__(self._respond)
        self.interfere, self.delay = interfere, delay
        self.calls, self.paid, self.times = [], [], []
        self.in_flight = self.most_in_flight = self.input_tokens = self.output_tokens = 0
        self._lock = threading.Lock()

    def llm(self, model="gpt-4.1", **options):
        return ChatOpenAI(model=model, base_url=self.url, api_key="sk-test-0123456789abcdef", **options)

    def sent(self, prompt):
        return [call for call in self.calls if call.prompt == prompt]

    @property
    def dollars(self):
        return (2 * self.input_tokens + 8 * self.output_tokens) / 1e6

    def _respond(self, call):
        with self._lock:
            self.calls.append(call)
            self.times.append(time.monotonic())
            self.in_flight += 1
            self.most_in_flight = max(self.most_in_flight, self.in_flight)
        try:
            time.sleep(self.delay)
            response = (self.interfere and self.interfere(call)) or completion(call, reply_to(call))
            if isinstance(response.body, dict) and (usage := response.body.get("usage")):
                with self._lock:
                    self.paid.append(call)
                    self.input_tokens += usage["prompt_tokens"]
                    self.output_tokens += usage["completion_tokens"]
            return response
        finally:
            with self._lock:
                self.in_flight -= 1
