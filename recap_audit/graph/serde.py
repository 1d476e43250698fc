"""Our records in checkpoints, also under LANGGRAPH_STRICT_MSGPACK."""

import copy
from typing import Any

from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer

from recap_audit.state import records
from recap_audit.state.result import AuditResult
from recap_audit.state.usage import Spend, Usage

_RECORDS: list[type] = [
    kind for kind in vars(records).values() if isinstance(kind, type) and issubclass(kind, records.Record)
]
CHECKPOINT_TYPES = [(kind.__module__, kind.__name__) for kind in (*_RECORDS, AuditResult, Spend, Usage)]


def serializer() -> JsonPlusSerializer:
    return JsonPlusSerializer(allowed_msgpack_modules=CHECKPOINT_TYPES)


def with_serde_allowlist(checkpointer: Any) -> Any:
    """The user's checkpointer, or a shallow copy that shares its storage and reads our records without warnings."""
    serde = getattr(checkpointer, "serde", None)
    if type(serde) is not JsonPlusSerializer:
        return checkpointer
    knowing = serde.with_msgpack_allowlist(CHECKPOINT_TYPES)
    if knowing is serde:  # the default, which allows every type and warns of each
        knowing = JsonPlusSerializer(pickle_fallback=serde.pickle_fallback, allowed_msgpack_modules=CHECKPOINT_TYPES)
    clone = copy.copy(checkpointer)
    clone.serde = knowing
    return clone
