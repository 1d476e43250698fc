"""The column names under which each field of a query is looked for. The first name found wins."""

from collections.abc import Mapping
from dataclasses import dataclass

from recap_audit.inputs.columns import names


@dataclass(frozen=True)
class ColumnNames:
    """`fields` maps each field to its folded names. `containers` are the columns whose own keys count as columns."""

    fields: Mapping[str, tuple[str, ...]]
    containers: frozenset[str]

    @property
    def known(self) -> frozenset[str]:
        """Every name, for finding the header of a table."""
        scopes_and_passages = names("passage passage_id filter tenant")
        every = frozenset(name for group in (*self.fields.values(), scopes_and_passages) for name in group)
        return every - {"message", "request"}  # an API's envelope round the rows often has these


def within(containers: tuple[str, ...], spaced: str, bare: bool = True) -> tuple[str, ...]:
    """The space-separated names, folded: on their own if `bare`, then inside each of the `containers`."""
    return tuple(prefix + name for prefix in (("",) if bare else ()) + containers for name in names(spaced))


INPUTS = names("inputs input inputs.input inputs.inputs request vars")
OUTPUTS = names("outputs output outputs.output outputs.outputs response result output.response outputs.response")

_SEARCH_QUERY = (
    "search_query standalone_query standalone_question rewritten_query rewritten_question condensed_query "
    "condensed_question generated_question retrieval_query"
)
# Lists under these names are often something else, such as links or ground truth, so their content decides.
MAYBE_DOCUMENTS = within(OUTPUTS, "context sources chunks nodes hits matches search_results")

NAMES = ColumnNames(
    {
        "id": names("query_id question_id qid id _id"),
        "query": within(INPUTS, "query question user_input user_query user_question query_text question_text input")
        + within(INPUTS, "prompt text messages")
        + names("inputs queries questions")
        + within(INPUTS, "user_message user_msg message query_str str_or_query_bundle conversation conversations")
        + names("contents")
        + within(INPUTS, "content", bare=False)
        + names(f"request outputs.messages output.messages {_SEARCH_QUERY}"),
        # `answer` comes after the others, because beside one of them it is usually the expected answer.
        "answer": within(
            OUTPUTS,
            "actual_output generated_answer response model_answer rag_answer prediction actual_answer actual_response "
            "generated_response predicted_answer model_response model_output llm_answer llm_response llm_output "
            "bot_answer bot_response ai_answer ai_response assistant_answer assistant_response final_answer answer",
        )
        + within(OUTPUTS, "result generation output")
        + within(OUTPUTS, "text content messages message output_text", bare=False)
        + names("outputs")
        + within(OUTPUTS, "reply completion"),
        "documents": within(
            OUTPUTS,
            "retrieved_contexts retrieval_context retrieved_context retrieved_documents retrieved_docs "
            "retrieved_passages retrieved_chunks source_documents documents contexts docs passages source_nodes "
            "retrieved_nodes retrieved_texts",
        )
        + within(OUTPUTS, "context", bare=False),
        "document_ids": within(
            OUTPUTS,
            "retrieved_context_ids retrieved_ids retrieved_doc_ids retrieved_document_ids document_ids doc_ids "
            "context_ids",
        ),
        "context": names("context"),
        "history": within(INPUTS + OUTPUTS, "history chat_history conversation_history message_history previous_turns"),
        "search_query": within(INPUTS + OUTPUTS, _SEARCH_QUERY),
    },
    frozenset(INPUTS + OUTPUTS),
)
