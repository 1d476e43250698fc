"""From the spans of a tracing tool to requests: which span asked the question, and which ones retrieved."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from recap_audit.inputs.columns import fold
from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.values import as_id
from recap_audit.inputs.hits import hit_list
from recap_audit.inputs.logs.tool_results import is_retrieval_name

_MODEL_KINDS = ("llm", "chat_model", "generation", "prompt", "parser")
_NEVER_ASKED = ("embedding", "evaluator", "guardrail", "reranker")


@dataclass(frozen=True, eq=False)
class Span:
    """One step of a request. A row that is a whole request is a span without a `trace`.

    `row` is the row as the file has it, which is where `--column` looks. `cells` is what it says under the usual
    column names. `kind` is the tool's own word in lower case, such as "retriever".
    """

    row: Row
    cells: Mapping[str, Any]
    trace: str = ""
    id: str = ""
    parent: str = ""
    kind: str = ""
    name: str = ""
    start: str = ""
    input: Any = None
    output: Any = None
    ancestors: tuple[str, ...] = ()  # for a tool that logs more than the parent
    labels: Mapping[str, str] = field(default_factory=dict)  # the file's own name for a key of `cells`


@dataclass(frozen=True)
class TracedRequest:
    """The span that holds the question, and the outermost retrievers, rerankers and tools that ran for it, in order."""

    span: Span
    steps: Sequence[Span] = ()


def span_text(value: Any) -> str:
    """An id, a kind or a time as text; "" for any way of writing that there is none."""
    return "" if isinstance(value, Mapping | list) or value == "None" else as_id(value)


def scope_cells(row: Row) -> dict[str, Any]:
    """The columns that a user may add to `row` to say what its search could see."""
    return {key: value for key, value in row.cells.items() if fold(key) in ("tenant", "filter", "tenantid")}


def traces(spans: Callable[[], Iterable[Span]]) -> Iterator[list[Span]]:
    """Each trace's spans. `spans` is read twice, so that a trace leaves memory as soon as it is complete."""
    remaining: Counter[str] | None = None
    unfinished: dict[str, list[Span]] = defaultdict(list)
    for span in spans():
        if not span.trace:
            yield [span]
            continue
        if remaining is None:
            remaining = Counter(one.trace for one in spans() if one.trace)
        unfinished[span.trace].append(span)
        remaining[span.trace] -= 1
        if remaining[span.trace] <= 0:
            yield unfinished.pop(span.trace)


def requests(spans: Sequence[Span], has_question: Callable[[Span], bool]) -> list[TracedRequest]:
    """The requests in one trace's `spans`: usually one, and none if `has_question` is false for them all."""
    if len(spans) == 1 and not spans[0].trace:
        return [TracedRequest(spans[0])] if has_question(spans[0]) else []
    tree = _Tree(spans)
    askers = _askers(tree, has_question)
    if len(askers) == 1:
        return [TracedRequest(askers[0], tree.steps(tree.spans))]
    found = []
    for span in askers:
        inside = [one for one in tree.spans if one is span or span.id in tree.above[one]]
        named = replace(span, cells={**span.cells, "id": span.id}) if span.parent else span
        found.append(TracedRequest(named, tree.steps(inside)))
    return found


class _Tree:
    def __init__(self, spans: Sequence[Span]) -> None:
        self.spans = sorted(spans, key=lambda span: span.start)
        parents = {span.id: span.parent for span in spans}
        self.above = {span: _ancestors(span, parents) for span in spans}

    def outermost(self, spans: Sequence[Span]) -> list[Span]:
        ids = {span.id for span in spans}
        return [span for span in spans if ids.isdisjoint(self.above[span])]

    def steps(self, spans: Sequence[Span]) -> list[Span]:
        """Retrievers inside an ensemble are not what was served, and a tool that holds a retriever only repeats it."""
        retrievers = [span for span in spans if span.kind == "retriever"]
        retrievers = retrievers or [span for span in spans if _is_untyped_retriever(span)]
        chosen = set(self.outermost(retrievers + [span for span in spans if span.kind == "reranker"]))
        taken = {span.id for span in chosen}
        holders = taken.union(*(self.above[span] for span in chosen))
        tools = (span for span in spans if span.kind == "tool" and span.id not in holders)
        chosen.update(self.outermost([span for span in tools if taken.isdisjoint(self.above[span])]))
        return [span for span in spans if span in chosen]


def _askers(tree: _Tree, has_question: Callable[[Span], bool]) -> list[Span]:
    """The root. If it is missing or has no question, as with a web server's span, the best span below it."""
    spans = [span for span in tree.spans if span.kind not in _NEVER_ASKED]
    if roots := [span for span in spans if not span.parent and has_question(span)]:
        return roots
    asking = tree.outermost([span for span in spans if has_question(span)])
    steps = [span for span in tree.steps(tree.spans) if span.kind != "tool"]
    holders = {name for span in steps for name in tree.above[span]}
    chains = [span for span in asking if span not in steps and span.kind not in (*_MODEL_KINDS, "tool")]
    return (
        [span for span in chains if span.id in holders]
        or (chains if len(chains) == 1 else [])
        or [span for span in asking if span in steps]
        or [span for span in asking if span.kind != "tool"][:1]
    )


def _is_untyped_retriever(span: Span) -> bool:
    """A decorated function such as `retrieve`, whose author gave its span no type."""
    is_plain = bool(span.parent) and span.kind not in (*_MODEL_KINDS, *_NEVER_ASKED, "tool")
    hits = hit_list(decoded(span.output)) if is_plain and is_retrieval_name(span.name) else None
    return hits is not None and not any(isinstance(hit, float) for hit in hits)


def _ancestors(span: Span, parents: Mapping[str, str]) -> set[str]:
    found: set[str] = set()
    parent = span.parent
    while parent and parent not in found:
        found.add(parent)
        parent = parents.get(parent, "")
    return found.union(span.ancestors) - {span.id, ""}
