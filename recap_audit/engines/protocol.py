"""What the loop asks of an engine. The loop checks every reply, so an engine can't break its rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from recap_audit.state.records import Anchor, Candidate, Case, Cluster, Outcome, Passage, Probe, Topic, Verdict
from recap_audit.state.settings import Settings
from recap_audit.state.usage import Spend

if TYPE_CHECKING:
    from langchain_core.runnables import RunnableConfig


@dataclass(frozen=True)
class StepContext:
    """All that is known of one query when a step begins."""

    case: Case
    settings: Settings
    iteration: int = 0  # the round under way; 0 before the first
    topics: Sequence[Topic] = ()
    anchors: Sequence[Anchor] = ()  # empty when the ledger is switched off
    probes: Sequence[Probe] = ()  # every probe run so far; Candidate.probes points into this
    evidence: Sequence[Passage] = ()  # candidates of earlier rounds that were tied to a topic
    memory: dict[str, Any] = field(default_factory=dict)  # the engine's notes: plain JSON; replace values, don't mutate
    spent: list[tuple[str, Spend]] = field(default_factory=list)  # the engine appends each paid call
    config: "RunnableConfig | None" = None

    @property
    def failed_probes(self) -> list[Probe]:
        """The last round's failures, if failure memory is on."""
        last_round = [probe for probe in self.probes if probe.iteration == self.iteration - 1]
        return [probe for probe in last_round if probe.failed] if self.settings.failure_memory else []


class Engine(Protocol):
    """One engine serves many queries at once, on threads. A step that can't be done raises StepFailed."""

    name: str  # shown with every figure
    lean: Mapping[str, Any]  # its values for the `lean` profile
    converges_without_probes: bool  # having no probe left after round 1 is convergence, not a fault

    def fingerprint(self, settings: Settings) -> dict[str, Any]:
        """What must be equal for two runs to be resumed or compared."""

    def rewrite(self, ctx: StepContext) -> str:
        """`case.query`, the last turn after `case.history`, as a query that stands alone."""

    def answer(self, ctx: StepContext) -> str:
        """A0, from `case.initial` alone."""

    def extract(self, ctx: StepContext) -> list[str]:
        """Labels of the topics in A0; none for a refusal."""

    def reconcile(self, ctx: StepContext) -> Sequence[Outcome]:
        """A verdict on each document of `case.initial`. Novel ones add topics that are never gaps."""

    def find_anchors(self, ctx: StepContext) -> list[Anchor]:
        """Anchors in Q and A0."""

    def grow_anchors(self, ctx: StepContext, documents: Sequence[Passage], verdicts: Sequence[Verdict]) -> list[Anchor]:
        """Anchors in `documents`: D0 before the first round, then each round's candidates once judged."""

    def generate(self, ctx: StepContext) -> list[Probe]:
        """This round's probes, best first. The loop keeps the first `settings.probes` valid ones."""

    def reformulate(self, ctx: StepContext, probes: Sequence[Probe]) -> list[list[str]]:
        """`settings.reformulations` other wordings of each probe."""

    def judge(self, ctx: StepContext, candidates: Sequence[Candidate]) -> Sequence[Outcome]:
        """An outcome for each candidate, against `topics` as the round began."""

    def cluster(self, ctx: StepContext, labels: Sequence[str]) -> list[Cluster]:
        """Group new labels by meaning, and name the known topic that a group repeats, if any."""

    def finds_no_evidence(self, ctx: StepContext) -> bool | None:
        """At the end: whether nothing, served or not, is likely to answer the query. None leaves it to the topics."""
