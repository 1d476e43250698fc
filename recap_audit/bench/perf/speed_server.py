"""A stand-in model that thinks as little as it can, in a process of its own so that it takes none of our CPU time."""

import multiprocessing
import re
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from recap_audit.bench.mock_llm.server import Call, ChatServer, Response, as_facts, completion

_NOVEL_ONE_IN = 100


@contextmanager
def slow_server(seconds_a_call: float, arrivals: list[float] | None = None) -> Iterator[str]:
    """Yields the address of a server that takes `seconds_a_call`. Each call's time is then added to `arrivals`."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(seconds_a_call, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours.recv()
        if arrivals is not None:
            ours.send("stop")
            arrivals += ours.recv()
    finally:
        ours.close()
        process.join()


def _serve(seconds: float, pipe: Connection) -> None:
    arrivals: list[float] = []

    def respond(call: Call) -> Response:
        arrivals.append(time.monotonic())
        due = time.monotonic() + seconds
        response = completion(call, _reply(call))
        time.sleep(max(0.0, due - time.monotonic()))
        return response

    with ChatServer(respond) as server:
        pipe.send(server.url)
        with suppress(EOFError):  # the other end closed
            pipe.recv()
            pipe.send(arrivals)


def _reply(call: Call) -> Any:
    documents = call.fenced("document")
    query = "".join(call.fenced("query"))
    match call.prompt:
        case "answer":
            return " ".join(documents[0].split()[:30])
        case "extract":
            return {"topics": [" ".join(call.fenced("answer")[0].split()[:10])]}
        case "ledger":
            return {"query_anchors": re.findall(r"\b[A-Z]\w+", query)[1:], "answer_anchors": []}
        case "reconcile":
            entry = {"entity_match": True, "maps_to": [1], "classification": "REDUNDANT"}
            return {"documents": [{"doc_number": number + 1, **entry} for number in range(len(documents))]}
        case "generate":
            words = f"{query} {' '.join(call.lines('topics'))}".split()
            starts = (zlib.crc32(f"{number}{call.text}".encode()) % len(words) for number in range(10))
            return {"questions": [{"role": "concept-anchored", "question": " ".join(words[at:][:6])} for at in starts]}
        case "lean_extract":
            return {"facts": [" ".join(call.fenced("answer")[0].split()[:10])], "lacking": [query], "anchors": []}
        case "lean_generate":
            return {"searches": [" ".join(query.split()[at:][:6]) for at in range(6)]}
        case "lean_reconcile" | "lean_judge":
            return as_facts(call, [_verdict(query, document) for document in documents])
        case "lean_dedup":
            return {"groups": []}
        case "judge":
            return _verdict(query, documents[0])
        case "judge_batch":
            return {"verdicts": [{"doc_number": n, **_verdict(query, text)} for n, text in enumerate(documents, 1)]}
    return {"clusters": []}


def _verdict(query: str, document: str) -> dict[str, Any]:
    novel = zlib.crc32((query + document).encode()) % _NOVEL_ONE_IN == 0
    return {
        "verdict": "NEW_TOPIC" if novel else "IRRELEVANT",
        "topic_label": " ".join(document.split()[:10]) if novel else None,
        "parent_topic": None,
        "existing_topics_covered": [],
        "reason": "A stand-in's verdict, which says nothing about this document.",
        "confidence": 0.5 if novel else None,
    }
