"""What the application did for one request, put together from its columns, its messages and its spans."""

from collections.abc import Sequence

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import names
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.values import BadValue, as_text
from recap_audit.inputs.logs.conversations import Conversation, read_history, without_reasoning
from recap_audit.inputs.logs.documents import read_documents, split_joined
from recap_audit.inputs.logs.names import INPUTS, OUTPUTS, within
from recap_audit.inputs.logs.rows import LogRow
from recap_audit.inputs.logs.tool_results import Retrievals, ToolResult, logged_steps
from recap_audit.inputs.logs.traces import Span
from recap_audit.inputs.selection import Serving
from recap_audit.state.records import Passage, Turn

_MESSAGES = within(INPUTS + OUTPUTS, "messages") + names("conversation conversations")
_AGENT_STEPS = within(OUTPUTS, "intermediate_steps")


class LoggedRequest:
    """One request of a log.

    Args:
        row: The row that holds the question.
        question: That question.
        steps: The spans that retrieved for it, if the log is a trace.
    """

    def __init__(self, row: LogRow, question: str, steps: Sequence[Span] = ()) -> None:
        self._row, self._question, self._steps = row, question, steps
        self._chats = self._conversations()
        self._history_column, self.history = self._history()

    def serving(self, retrievals: Retrievals | None = None) -> Serving:
        """All that the request says. `retrievals` that were seen live take the place of the logged documents."""
        row = self._row
        is_live = retrievals is not None and retrievals.documents is not None
        answer, documents = row.log(retrievals.documents if retrievals else None)
        columns = {"query": row.column("query"), "history": self._history_column, "answer": row.column("answer")}
        columns["documents"] = "" if is_live else row.column("documents") or row.column("document_ids")
        for column, chat in self._chats.items():
            if answer is None and not row.is_mapped("answer") and chat.question == self._question:
                columns["answer"], answer = column, without_reasoning(chat.answer) or None
        source, found = ("", retrievals) if retrievals and is_live else self._retrievals()
        if found.documents is not None and documents is None:
            columns["documents"], documents = source, found.documents
        search = row.read("search_query", lambda value: as_text(value) if isinstance(value, str) else "")
        columns["search_query"] = row.column("search_query") if search else source
        search_query = search or found.standalone_query(self._question, bool(self.history))
        return Serving(
            row.number,
            answer,
            documents,
            self.history,
            None if search_query == self._question else search_query,
            columns,
            found.other_tools,
        )

    def _conversations(self) -> dict[str, Conversation]:
        """Each column that holds messages. A graph's output repeats its input, with the thread's earlier turns."""
        row = self._row
        cells = dict(row.cell(field) for field in ("query", "answer") if row.has(field))
        for column, value in (row.flat[name] for name in _MESSAGES if name in row.flat):
            cells.setdefault(column, value)
        listed = ((column, row.messages(column, value)) for column, value in cells.items())
        return {column: Conversation.of(messages, self._question) for column, messages in listed if messages}

    def _history(self) -> tuple[str, list[Turn]]:
        row = self._row
        try:
            if turns := row.read("history", lambda value: read_history(value, self._question)):
                return row.column("history"), turns
        except SetupError:  # a column of that name may hold something else, and is then reported as unused
            if row.is_mapped("history"):
                raise
        for column, chat in sorted(self._chats.items(), key=lambda entry: -len(entry[1].before)):
            if turns := self._earlier_turns(column, chat):
                return column, turns
        return "", []

    def _earlier_turns(self, column: str, chat: Conversation) -> list[Turn]:
        if chat.question == self._question:
            return chat.history
        # Messages beside a question that isn't among them are the history, unless they are the prompt that held it.
        is_history = column != self._row.column("answer") and self._question not in chat.question
        return chat.turns if is_history and chat.question else []

    def _retrievals(self) -> tuple[str, Retrievals]:
        """Where the retrievals were found, and what they were. Spans know more of a document than messages do."""
        row = self._row
        from_spans = self._span_retrievals()
        if from_spans.documents is not None:
            return "retriever spans", from_spans
        results = {
            column: chat.tool_results for column, chat in self._chats.items() if chat.question in ("", self._question)
        }
        results |= {row.flat[name][0]: logged_steps(row.flat[name][1]) for name in _AGENT_STEPS if name in row.flat}
        column = max(results, key=lambda name: len(results[name]), default="")
        found = Retrievals(other_tools=from_spans.other_tools)
        for result in results.get(column, ()):
            found.add_tool(result, row.id_key)
        return column, found

    def _span_retrievals(self) -> Retrievals:
        found = Retrievals()
        ranked: list[Passage] = []
        for step in self._steps:
            if step.kind == "tool":
                found.add_tool(ToolResult(step.name, step.input, step.output), self._row.id_key)
            elif (documents := self._span_documents(step)) is None:
                continue
            elif step.kind == "reranker" or (step.kind != "retriever" and "rerank" in step.name.lower()):
                ranked += documents  # only these, of all that was retrieved since the last reranker, were served
                found.documents = list(ranked)
            else:
                found.add(step.input, documents)
        return found

    def _span_documents(self, step: Span) -> list[Passage] | None:
        output = decoded(step.output)
        if isinstance(output, str) and not output.lstrip().startswith(("[", "{")):
            return [Passage(text=text) for text in split_joined(as_text(output))] or None
        try:
            return read_documents(output, "documents", self._row.id_key)
        except BadValue as error:
            if step.kind == "reranker":  # some log only scores and positions
                return None
            raise self._row.error("", f"the span {step.name!r} in row {step.row.number}: {error}") from None
