"""Recording an application's live requests as a log."""

from recap_audit.recorder.handler import Recorder

__all__ = ["Recorder"]
