from recap_audit.prompts.replies import Reply
from recap_audit.prompts.template import FENCE_RULE, Prompt


class StandaloneQuery(Reply):
    query: str


REWRITE = Prompt(
    name="rewrite",
    step="reformulate",
    instructions=f"""\
The query is the last message of a conversation. Rewrite it so that it can be searched for without that conversation: \
spell out what its pronouns and omissions refer to, and add nothing else. Keep its language, and don't answer it. \
If it already stands alone, copy it.
{FENCE_RULE}""",
    inputs="{history}\n\n{query}",
    required=("history", "query"),
    reply=StandaloneQuery,
)
