"""Making a conversation's last turn searchable without a model."""

from collections.abc import Sequence

from recap_audit.state.records import Turn


def with_earlier_terms(last_turn: str, history: Sequence[Turn]) -> str:
    """The last turn, followed by the user's previous one."""
    return " ".join([last_turn, *[turn.text for turn in history if turn.role == "user"][-1:]])


def depends_on_history(turn: str) -> bool:
    """Whether `turn` probably makes no sense alone."""
    return False
