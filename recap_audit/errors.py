"""Errors, by what they stop: the start of a run, the whole run, or one step of one query."""


class SetupError(ValueError):
    """Bad input or set-up. The message names the cause and the fix. Exit 2."""


class Halted(RuntimeError):
    """The run stopped unfinished (budget, credit, an outage, a signal) and can be resumed. Exit 3."""


class BudgetExceeded(Halted):
    """The next model call could pass `max_cost`. A higher cap resumes the run."""


class StepFailed(RuntimeError):
    """A model or retriever call failed for good. Nodes record it; it never reads as "nothing was missed"."""

    def __init__(self, reason: str, retryable: bool = True) -> None:
        super().__init__(reason)
        self.reason = reason
        self.retryable = retryable  # the cause is transient, so resuming tries again
