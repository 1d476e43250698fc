"""The local engine, with a chat model as the reader."""

from typing import Any

from recap_audit.engines.llm.engine import LlmEngine
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.protocol import StepContext
from recap_audit.state.settings import Settings


class LocalEngineWithReader(LocalEngine):
    def __init__(self, reader: LlmEngine) -> None:
        super().__init__()
        self._reader = reader
        self.pricing_by_step = {"answer": reader.pricing_by_step["answer"]}
        self.name = f"local, answers by {reader.clients['answer'].name}"

    def fingerprint(self, settings: Settings) -> dict[str, Any]:
        reader = self._reader.fingerprint(settings)
        only_answer = {part: {"answer": reader[part]["answer"]} for part in ("models", "prompts")}
        return super().fingerprint(settings) | only_answer

    def answer(self, ctx: StepContext) -> str:
        return self._reader.answer(ctx)
