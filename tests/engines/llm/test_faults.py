"""Provider faults, through the real ChatOpenAI client over HTTP."""

import itertools
import json
import random
import time
import zlib
from collections import Counter

import pytest
from langchain_core.documents import Document
from langchain_openai import ChatOpenAI

from recap_audit import Auditor, Halted, Limits, Run, Settings, SetupError
from recap_audit.bench.mock_llm.server import Response, completion
from tests.support import library
from tests.support.processes import free_port
from tests.support.scripted_model import error, reply_to

ONE_ROUND = {"depth": 12, "probes": 1, "max_iter": 1}


def auditor(model, retriever=library.in_order, limits=None, **settings):
    quick = Limits(**{"backoff": 0.001, "retries": 3, **(limits or {})})
    return Auditor(retriever, model.llm(), Settings(**{**ONE_ROUND, **settings}), limits=quick)


def about(marker, respond):
    return lambda call: respond(call) if call.prompt.startswith("judge") and marker in call.text else None


def times_sent(model, marker):
    return sum(marker in call.text for call in model.calls)


def refusal(call):
    response = completion(call, "")
    response.body["choices"][0]["message"].update(content=None, refusal="I can't help with that.")
    return response


TRANSIENT = {
    "429": lambda call: error(429, "Rate limit reached", "rate_limit_exceeded"),
    "500": lambda call: error(500),
    "503 page": lambda call: Response(b"<html>Bad gateway</html>", 503),
    "dropped": lambda call: Response(None),
    "timeout": lambda call: time.sleep(3) or Response(None),
}
FILTERED = {
    "azure": lambda call: error(400, "The response was filtered", "content_filter"),
    "finish reason": lambda call: completion(call, "", "content_filter"),
    "refusal": refusal,
}
UNUSABLE = {
    "not JSON": lambda call: completion(call, "Sure! It is relevant."),
    "empty": lambda call: completion(call, ""),
    "wrong value": lambda call: completion(call, {"verdict": "MAYBE"}),
    "cut off": lambda call: completion(call, '{"verdict": "NEW', "length"),
}


@pytest.mark.parametrize("fault", TRANSIENT)
def test_a_passing_fault_is_retried_and_changes_nothing(model, fault):
    clean = auditor(model).audit("q")
    hits = Counter()

    def first_try_of_some(call):
        hits[call.text] += 1
        return (
            TRANSIENT[fault](call)
            if hits[call.text] == 1 and ("Note 5x" in call.text or call.prompt == "extract")
            else None
        )

    model.interfere = first_try_of_some
    assert auditor(model, limits={"timeout": 2}).audit("q") == clean
    assert max(hits.values()) == 2


def test_only_one_layer_retries_and_one_bad_request_is_no_outage(model):
    model.interfere = about("Note 5x", TRANSIENT["500"])
    result = auditor(model).audit("q")
    assert times_sent(model, "Note 5x") == 4
    assert (result.status, result.retryable, result.gap_count) == ("incomplete", True, 1)


@pytest.mark.parametrize("batch_tokens", [0, 5000])
@pytest.mark.parametrize("fault", FILTERED)
def test_a_filtered_document_costs_only_itself(model, fault, batch_tokens):
    model.interfere = about("Note 5x", FILTERED[fault])
    result = auditor(model, batch_tokens=batch_tokens).audit("q")
    (unjudged,) = result.unjudged
    assert unjudged.doc_id == "d5"
    assert "filter" in unjudged.reason or "refusal" in unjudged.reason
    assert (result.status, result.retryable, len(result.verdicts)) == ("incomplete", False, 8)
    assert result.usage.calls == len(model.paid)


def test_a_filtered_first_document_does_not_fail_the_query(model):
    model.interfere = lambda call: FILTERED["azure"](call) if "Note 1x" in call.text else None
    result = auditor(model).audit("q")
    assert (result.status, result.gap_count, [entry.doc_id for entry in result.unjudged]) == ("incomplete", 2, ["d1"])


@pytest.mark.parametrize("fault", UNUSABLE)
def test_an_unusable_reply_is_retried_a_few_times_and_still_counted(model, fault):
    model.interfere = about("Note 5x", UNUSABLE[fault])
    result = auditor(model).audit("q")
    assert times_sent(model, "Note 5x") == 3
    assert [(entry.doc_id, entry.retryable) for entry in result.unjudged] == [("d5", True)]
    assert (result.usage.calls, result.usage.input_tokens) == (len(model.paid), model.input_tokens)
    assert result.usage.cost_usd == pytest.approx(model.dollars)


def test_a_cut_off_reply_gets_more_room(model):
    model.interfere = about(
        "Note 5x", lambda call: call.body["max_completion_tokens"] < 500 and UNUSABLE["cut off"](call)
    )
    assert auditor(model).audit("q").status == "ok"


@pytest.mark.parametrize(
    "too_long",
    [
        error(400, "maximum context length is 4096 tokens", "context_length_exceeded"),
        error(400, "the request exceeds the available context size", 400, type="exceed_context_size_error"),
    ],
)
@pytest.mark.parametrize("position", [0, 5])
def test_of_a_long_document_the_relevant_part_is_read(model, too_long, position):
    filler = " ".join(f"Rain fell on day {day}." for day in range(900))
    long = Document(id="long", page_content=f"{filler} The millstone quarry closed FACT:quarry. {filler}")
    corpus = [*library.DOCUMENTS[1:][:position], long, *library.DOCUMENTS[6:10]]
    model.interfere = lambda call: too_long if len(call.text) > 8000 else None
    result = auditor(model, lambda query, k=3: corpus[:k]).audit("Which millstone quarry?")
    assert result.status == "ok"
    assert [topic.evidence for topic in result.topics if topic.label == "quarry"] == [["long"]]
    assert [verdict.doc_id for verdict in result.verdicts if verdict.excerpted] == (["long"] if position else [])


@pytest.mark.parametrize(
    ("refuses", "note", "refusals"),
    [
        (lambda body: "temperature" in body and "Unsupported value: 'temperature'", "temperature", 1),
        (
            lambda body: "response_format" in body and "'response_format' of type 'json_schema' is unknown",
            "tool calling",
            1,
        ),
        (
            lambda body: (
                ("tools" in body or "json_schema" in body.get("response_format", {})) and "no tools or json_schema"
            ),
            "JSON mode",
            2,
        ),
    ],
)
def test_an_unsupported_parameter_is_given_up_once_for_the_run(model, tmp_path, refuses, note, refusals):
    clean = auditor(model).run(library.queries(4), tmp_path / "clean", progress=False)
    model.interfere = lambda call: (message := refuses(call.body)) and error(400, message, "unsupported_value")
    run = auditor(model).run(library.queries(4), tmp_path / "run", progress=False)
    assert library.findings(run) == library.findings(clean)
    assert len(model.calls) - len(model.paid) == refusals
    assert any(note in line for line in run.manifest.notes)


@pytest.mark.parametrize("status", [401, 403, 404])
def test_a_bad_key_or_model_is_found_by_the_first_call(model, tmp_path, status):
    model.interfere = lambda call: error(status, f"Incorrect key {call.headers['authorization'][7:]} given")
    with pytest.raises(SetupError, match="Check the key, model name") as raised:
        auditor(model).run(library.queries(10), tmp_path, progress=False)
    assert len(model.calls) == 1
    assert "0123456789" not in str(raised.value) + (tmp_path / "run.json").read_text()
    model.interfere = None
    assert Auditor(library.search, model.llm("gpt-4.1-mini"), Settings(depth=2)).run(["q"], tmp_path).finished


@pytest.mark.parametrize(
    ("fault", "message"),
    [(error(429, "You exceeded your quota", "insufficient_quota"), "out of credit"), (error(500), "failing")],
)
def test_no_credit_or_an_outage_halts_and_resumes(model, tmp_path, fault, message):
    clean = auditor(model).run(library.queries(6), tmp_path / "clean", progress=False)
    calls, count = len(model.paid), itertools.count()
    model.interfere = lambda call: fault if next(count) >= 40 else None
    with pytest.raises(Halted, match=message):
        auditor(model).run(library.queries(6), tmp_path / "run", progress=False)
    halted = Run(tmp_path / "run")
    assert halted.summary.unfinished > 0
    assert halted.summary.failed == 0
    assert halted.summary.usage.calls == 40
    model.interfere = None
    assert auditor(model).run(library.queries(6), tmp_path / "run", progress=False).results == clean.results
    assert len(model.paid) == 2 * calls


def test_a_server_that_is_not_there_halts_the_run(tmp_path):
    llm = ChatOpenAI(model="gpt-4.1", base_url=f"http://127.0.0.1:{free_port()}/v1", api_key="x")
    with pytest.raises(Halted, match="connection failed"):
        Auditor(library.search, llm, limits=Limits(backoff=0)).run(library.queries(3), tmp_path, progress=False)
    assert Run(tmp_path).summary.unfinished == 3


def test_a_model_that_never_gives_a_verdict_is_not_paid_for_long(model, tmp_path):
    model.interfere = about("", UNUSABLE["not JSON"])
    with pytest.raises(Halted, match="Every judge call"):
        auditor(model, limits={"concurrency": 2}).run(library.queries(50), tmp_path, progress=False)
    assert len(model.sent("judge")) < 150


def test_one_query_fails_and_the_rest_go_on(model, tmp_path):
    model.interfere = about("year 1?", TRANSIENT["500"])
    run = auditor(model).run(library.queries(3), tmp_path, progress=False)
    assert [(result.status, result.gap_count) for result in run] == [("ok", 2), ("failed", None), ("ok", 2)]
    assert (run.results[1].stop_reason, run.summary.gap_count, run.summary.failed) == ("judge_failed", 2, 1)


def test_documents_left_out_of_a_batch_are_asked_about_again(model):
    clean = auditor(model, batch_tokens=5000).audit("q")

    def forgetful(call):
        verdicts = reply_to(call)["verdicts"]
        return completion(
            call, {"verdicts": [*verdicts[::-1][:4], {**verdicts[0], "doc_number": 99}, {"verdict": "?"}]}
        )

    model.calls.clear()
    model.interfere = about("", forgetful)
    assert library.findings([auditor(model, batch_tokens=5000).audit("q")]) == library.findings([clean])
    assert [len(call.fenced("document")) for call in model.sent("judge_batch")] == [9, 5, 1]


def test_the_order_in_which_calls_finish_changes_nothing(model):
    def audit(seed):
        model.interfere = lambda call: time.sleep(random.Random(seed + zlib.crc32(call.text.encode())).random() / 50)
        return auditor(model, library.search, probes=3, max_iter=3, depth=6).audit("q")

    assert audit(1) == audit(2)


def test_a_model_that_runs_on_past_its_last_verdict_is_not_asked_again(model):
    clean = auditor(model).audit("q")

    def run_on(call):
        if call.prompt in ("reconcile", "generate"):
            ((name, entries),) = reply_to(call).items()
            return completion(call, json.dumps({name: entries * 9})[:-20], "length")
        return None

    model.interfere = run_on
    result = auditor(model).audit("q")
    assert (library.findings([result]), result.usage.calls) == (library.findings([clean]), clean.usage.calls)


@pytest.mark.parametrize(
    ("fault", "retryable"),
    [
        (error(403, "Your input was flagged"), False),
        (error(403, "Forbidden"), True),
        (error(400, "That is a restricted topic"), True),
        (error(400, "Invalid prompt", "invalid_prompt"), False),
    ],
)
def test_one_rejected_document_stops_and_changes_nothing_else(model, tmp_path, fault, retryable):
    model.interfere = about("Note 5x", lambda call: fault)
    run = auditor(model).run(["q"], tmp_path, progress=False)
    assert [(entry.doc_id, entry.retryable) for entry in run.results[0].unjudged] == [("d5", retryable)]
    assert not [note for note in run.manifest.notes if "fell back" in note]


def test_a_request_that_fails_again_on_resume_is_no_outage(model, tmp_path):
    model.interfere = about("Note 5x", TRANSIENT["500"])
    for _ in range(2):
        assert auditor(model).run(["q"], tmp_path, progress=False).summary.incomplete == 1


def test_a_reply_without_probes_is_asked_for_again(model):
    model.interfere = lambda call: len(model.sent("generate")) == 1 and completion(call, {"questions": []})
    assert auditor(model).audit("q").status == "ok"


def test_a_model_that_thinks_first_is_cut_off_once_for_the_run(model):
    model.interfere = lambda call: call.body["max_completion_tokens"] < 3000 and completion(call, "", "length")
    assert auditor(model).audit("q").status == "ok"
    assert sum(call.body["max_completion_tokens"] < 3000 for call in model.calls) == 1
    model.calls.clear()
    Auditor(library.in_order, model.llm(max_tokens=9000), Settings(**ONE_ROUND)).audit("q")
    assert {call.body["max_completion_tokens"] for call in model.calls} == {9000}


@pytest.mark.parametrize("loop", [", ".join(map(str, range(150))), '], "reason": "' + "the mill and " * 50])
def test_a_model_that_is_stuck_gets_no_more_room(model, loop):
    stuck = '{"verdict": "REDUNDANT", "existing_topics_covered": [' + loop
    model.interfere = about("Note 5x", lambda call: completion(call, stuck, "length"))
    assert "ran on" in auditor(model).audit("q").unjudged[0].reason
    assert len({call.body["max_completion_tokens"] for call in model.sent("judge")}) == 1
