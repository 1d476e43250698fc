"""One trace, in the shapes that each tracing tool exports."""

import json
import tracemalloc

import pandas as pd
import pytest

from recap_audit.errors import SetupError
from recap_audit.inputs.queries import as_queries, read_queries

DOCUMENTS = [("d1", "Cars cost twelve euros."), ("d2", "Bikes go free.")]
ASKED = {"input": "And a car?", "chat_history": [["human", "Bike fare?"], ["ai", "Free."]]}


def documents(pairs):
    return [{"id": id_, "page_content": text, "metadata": {"source": "f.pdf"}} for id_, text in pairs]


# id, parent, kind, input, output. Tracers write a span when it ends, so children come first.
SPANS = [
    ("inner", "outer", "RETRIEVER", "car fare", documents([("d9", "Dropped by the ensemble.")])),
    ("outer", "root", "RETRIEVER", "car fare", documents(DOCUMENTS)),
    ("model", "root", "LLM", {"messages": [{"role": "user", "content": "A long prompt."}]}, "Twelve."),
    ("root", None, "CHAIN", ASKED, {"answer": "Twelve."}),
]


def text(value):
    return value if isinstance(value, str | None) else json.dumps(value)


def langfuse_observations(spans=SPANS, trace="t1"):
    return [
        {"id": id_, "traceId": trace, "parentObservationId": parent, "type": kind.replace("LLM", "GENERATION")}
        | {"name": id_, "startTime": str(place), "input": text(given), "output": text(output)}
        for place, (id_, parent, kind, given, output) in enumerate(spans)
    ]


def langfuse_trace():
    trace = {"id": "t1", "name": "rag", "input": ASKED, "output": "Twelve."}
    return trace, langfuse_observations(SPANS[:3])


def attributes(kind, given, output):
    flat = {"openinference.span.kind": kind, "input.value": text(given)}
    if kind not in ("RETRIEVER", "RERANKER"):
        return flat | {"output.value": text(output)}
    name = "retrieval.documents" if kind == "RETRIEVER" else "reranker.output_documents"
    for place, document in enumerate(output):
        flat[f"{name}.{place}.document.id"] = document["id"]
        flat[f"{name}.{place}.document.content"] = document["page_content"]
        flat[f"{name}.{place}.document.metadata"] = json.dumps(document["metadata"])
    return flat


def otel_spans(spans=SPANS):
    return [
        {"name": id_, "context": {"trace_id": "t1", "span_id": id_}, "parent_id": parent, "start_time": str(place)}
        | {"attributes": attributes(*rest)}
        for place, (id_, parent, *rest) in enumerate(spans)
    ]


def otlp():
    spans = [
        {"traceId": "t1", "spanId": id_, "parentSpanId": parent or ""}
        | {"attributes": [{"key": key, "value": {"stringValue": value}} for key, value in attributes(*rest).items()]}
        for id_, parent, *rest in SPANS
    ]
    return {"resourceSpans": [{"resource": {}, "scopeSpans": [{"scope": {}, "spans": spans}]}]}


def phoenix_frame():
    rows = [
        {"name": id_, "span_kind": kind, "parent_id": parent, "context.span_id": id_, "context.trace_id": "t1"}
        | {"attributes.input.value": text(given), "attributes.output.value": text(output)}
        | {
            "attributes.retrieval.documents": [
                {
                    "document.id": one["id"],
                    "document.content": one["page_content"],
                    "document.metadata": one["metadata"],
                }
                for one in output
            ]
            if kind == "RETRIEVER"
            else None
        }
        for id_, parent, kind, given, output in SPANS
    ]
    return pd.DataFrame(rows).set_index("context.span_id", drop=False)


def mlflow_spans(version=3):
    return [
        (
            {"span_id": id_, "parent_span_id": parent}
            if version == 3
            else {"context": {"span_id": id_}, "parent_id": parent}
        )
        | {
            "name": id_,
            "attributes": {
                "mlflow.traceRequestId": '"t1"',
                "mlflow.spanType": json.dumps(kind),
                "mlflow.spanInputs": json.dumps(given),
                "mlflow.spanOutputs": json.dumps(output),
            },
        }
        for id_, parent, kind, given, output in SPANS
    ]


def mlflow_trace(version=3):
    return {"info": {"trace_id" if version == 3 else "request_id": "t1"}, "data": {"spans": mlflow_spans(version)}}


def mlflow_frame():
    row = {"trace_id": "t1", "trace": json.dumps(mlflow_trace()), "request": ASKED, "response": {"answer": "Twelve."}}
    return pd.DataFrame([row | {"spans": mlflow_spans()}])


def every_cell_as_json(rows):
    return [list(rows[0]), *([json.dumps(value or "") for value in row.values()] for row in rows)]


EXPORTS = {
    "langfuse observations.json": lambda: {"data": langfuse_observations(), "meta": {}},
    "langfuse observations.csv": lambda: every_cell_as_json(langfuse_observations()),
    "langfuse blob.jsonl": lambda: [
        {{"traceId": "trace_id", "parentObservationId": "parent_observation_id"}.get(k, k): v for k, v in row.items()}
        for row in langfuse_observations()
    ],
    "langfuse download.json": lambda: dict(zip(("trace", "observations"), langfuse_trace(), strict=True)),
    "langfuse api.json": lambda: langfuse_trace()[0] | {"observations": langfuse_trace()[1]},
    "langfuse untyped.jsonl": lambda: langfuse_observations([("retrieve", "root", "SPAN", *SPANS[1][3:]), SPANS[3]]),
    "console.jsonl": otel_spans,
    "phoenix rest.json": lambda: {"data": otel_spans(), "next_cursor": None},
    "otlp.json": otlp,
    "otlp.jsonl": lambda: [otlp(), {"resourceSpans": []}],
    "phoenix.csv": lambda: phoenix_frame().to_csv(),
    "phoenix.jsonl": lambda: phoenix_frame().to_json(orient="records", lines=True),
    "mlflow 3.json": mlflow_trace,
    "mlflow 2.jsonl": lambda: [mlflow_trace(2), mlflow_trace(2)],
    "mlflow.csv": lambda: mlflow_frame().to_csv(),
    "mlflow spans only.csv": lambda: mlflow_frame().drop(columns="trace").to_csv(),
    "langsmith.jsonl": lambda: [
        {"id": id_.replace("root", "t1"), "trace_id": "t1", "parent_run_id": parent and parent.replace("root", "t1")}
        | {"run_type": kind.lower(), "inputs": {"query": given} if kind == "RETRIEVER" else given}
        | {"outputs": {"documents": output} if kind == "RETRIEVER" else output}
        for id_, parent, kind, given, output in SPANS
    ],
}


def assert_is_the_request(queries):
    [query] = queries
    assert (query.id, query.query, query.answer, query.context) == ("t1", "And a car?", "Twelve.", None)
    assert [(one.id, one.text, one.source) for one in query.documents] == [(*pair, "f.pdf") for pair in DOCUMENTS]
    assert ([turn.text for turn in query.history], query.search_query) == (["Bike fare?", "Free."], "car fare")


@pytest.mark.parametrize("name", EXPORTS)
def test_each_tools_export(save, caplog, name):
    assert_is_the_request(read_queries(save(name, EXPORTS[name]())))
    assert not caplog.records


@pytest.mark.parametrize("frame", [phoenix_frame, mlflow_frame])
def test_a_dataframe_as_the_tool_returns_it(frame):
    assert_is_the_request(as_queries(frame()))


@pytest.mark.parametrize("frame", [phoenix_frame, mlflow_frame])
def test_a_tenant_column_added_to_an_export_is_kept(frame):
    assert as_queries(frame().assign(tenant="acme"))[0].context == {"tenant": "acme"}


@pytest.mark.parametrize("frame", [phoenix_frame, mlflow_frame])
def test_a_dataframe_saved_as_parquet(tmp_path, frame):
    frame().reset_index(drop=True).to_parquet(tmp_path / "log.parquet")
    assert_is_the_request(read_queries(tmp_path / "log.parquet"))


def test_a_web_servers_span_above_the_request_is_passed_over():
    server = {"name": "POST", "context": {"trace_id": "t1", "span_id": "http"}, "parent_id": None, "attributes": {}}
    assert_is_the_request(as_queries([*otel_spans([*SPANS[:3], ("root", "http", *SPANS[3][2:])]), server]))


def test_only_what_a_reranker_kept_was_served():
    reranker = ("rank", "root", "RERANKER", "car fare", documents(DOCUMENTS[1:]))
    [query] = as_queries(otel_spans([*SPANS, reranker]))
    assert [one.id for one in query.documents] == ["d2"]


def test_tools_count_once_and_only_if_they_retrieve():
    spans = [
        ("search", "root", "TOOL", {"query": "cars"}, "Cars cost twelve euros."),
        ("inner", "search", "RETRIEVER", "cars", documents(DOCUMENTS[:1])),
        ("weather", "root", "TOOL", {"city": "Orvel"}, "Sunny."),
        ("search_faq", "root", "TOOL", {"query": "bikes"}, {"type": "tool", "content": "Bikes go free.\n\nDogs too."}),
        ("root", None, "AGENT", "What are the ferry's fares?", "Twelve."),
    ]
    [query] = as_queries(langfuse_observations(spans))
    assert [(one.id, one.text) for one in query.documents] == [DOCUMENTS[0], ("", "Bikes go free."), ("", "Dogs too.")]
    assert query.search_query is None


def test_traces_without_a_question_are_skipped_and_counted(save, caplog):
    health = langfuse_observations([("h", None, "SPAN", None, None)], "t2")
    indexing = langfuse_observations([("e", None, "EMBEDDING", "A passage.", None)], "t3")
    assert_is_the_request(read_queries(save("log.jsonl", health + langfuse_observations() + indexing)))
    assert "skipped 2 rows without a question" in caplog.text


def test_an_export_with_no_question_at_all_says_where_to_look(save):
    path = save("log.jsonl", [{"id": "t1", "name": "rag", "input": {"frage": "Wer?"}, "output": "Ann."}])
    with pytest.raises(SetupError, match=r"'input.frage'.*--column query="):
        read_queries(path)
    assert read_queries(path, columns={"query": "input.frage"})[0].answer == "Ann."


@pytest.mark.parametrize(
    "arguments", [{"args": ["Who?"], "kwargs": {}}, {"args": [7], "kwargs": {"question": "Who?", "k": 3}}]
)
def test_a_decorated_functions_arguments(save, arguments):
    path = save("log.csv", [["id", "name", "input", "output"], ["t1", "rag", json.dumps(arguments), "Ann."]])
    assert [(one.query, one.answer) for one in read_queries(path)] == [("Who?", "Ann.")]


@pytest.mark.parametrize("column", ["document", "reference"])
def test_phoenix_gives_a_row_for_each_document(save, column):
    rows = [
        {"context.span_id": "s1", "document_position": place, "context.trace_id": "t1", "input": "Who?", column: text}
        for place, (_, text) in enumerate(DOCUMENTS)
    ]
    frame = pd.DataFrame(rows).set_index(["context.span_id", "document_position"])
    path = save("log.csv", frame.to_csv())
    for [query] in (as_queries(frame), read_queries(path), read_queries(path, columns={"documents": column})):
        assert (query.id, query.context) == ("s1", None)
        assert [one.text for one in query.documents] == [text for _, text in DOCUMENTS]


def test_phoenix_joins_a_requests_documents():
    [query] = as_queries([{"context.span_id": "s1", "input": "Who?", "output": "Ann.", "context": "One.\n\nTwo."}])
    assert (query.answer, [one.text for one in query.documents], query.context) == ("Ann.", ["One.", "Two."], None)


def test_many_traces_in_one_row_keep_their_order_under_a_limit(save):
    spans = [
        {"traceId": f"t{n}", "spanId": "s", "attributes": [{"key": "input.value", "value": {"stringValue": f"Q{n}?"}}]}
        for n in range(120)
    ]
    path = save("otlp.json", {"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]})
    assert [one.query for one in read_queries(path, limit=3)] == ["Q0?", "Q1?", "Q2?"]


def test_a_sample_of_traces_does_not_hold_them_in_memory(save):
    spans = [
        ("r", "root", "RETRIEVER", "Who?", documents([("d", "word " * 4000)])),
        ("root", None, "CHAIN", "Who?", "A"),
    ]
    path = save("log.jsonl", [row for n in range(600) for row in langfuse_observations(spans, f"t{n}")])
    tracemalloc.start()
    assert len(read_queries(path, sample=5)) == 5
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 3
