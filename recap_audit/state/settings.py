"""Settings shape the result, so a run can't be resumed with others. Limits only shape how it gets there."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from recap_audit.errors import SetupError

Profile = Literal["paper", "lean"]
Step = Literal["answer", "extract", "reconcile", "ledger", "generate", "reformulate", "judge", "dedup"]
STEPS: tuple[Step, ...] = get_args(Step)
MECHANISMS = ("ledger", "evidence_counts", "roles", "anti_collapse", "failure_memory")

# The fields' defaults are the `paper` profile. This is `lean` with a model; the local engine has values of its own.
LEAN: dict[str, Any] = {
    "track_facts": True,
    "probes": 6,
    "depth": 20,
    "query_depth": 30,
    "max_candidates": 300,
    "evidence_counts": False,
    "roles": False,
    "grow_ledger": True,
    "check_anchors": True,
    "bridge_evidence": True,
    "batch_tokens": 12_000,
    "screen_tokens": 7500,
    "excerpt_tokens": 300,
    "skip_near_copies": True,
}


class Options(BaseModel):
    """A frozen set of options whose validation errors are one readable SetupError."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            problems = (
                f"{'.'.join(map(str, problem['loc']))} = {problem['input']!r}: "
                + ("there is no such setting" if problem["type"] == "extra_forbidden" else problem["msg"].lower())
                for problem in error.errors()
            )
            raise SetupError("Impossible setting: " + "; ".join(problems) + ".") from None


class Settings(Options):
    """How the loop runs. What you leave out comes from the profile. Each field's description explains it.

    `lean`'s values depend on the engine, so read the ones in effect from `Auditor.settings`.
    """

    profile: Profile | None = Field(None, description="A preset. Default: paper with a model, else lean.")
    k: int | None = Field(
        None, ge=1, le=10_000, description="Documents served for a query. Default: the retriever's own k."
    )
    depth: int = Field(50, ge=1, le=10_000, description="Documents retrieved for each probe.")
    probes: int = Field(5, ge=1, le=100, description="Most probes a round.")
    max_iter: int = Field(3, ge=1, le=100, description="Most rounds of probing.")
    max_topics: int = Field(50, ge=1, le=1000, description="Most topics a query.")
    max_candidates: int | None = Field(None, ge=1, description="Most documents that one query's probes may bring.")
    query_depth: int = Field(
        0, ge=0, le=10_000, description="Documents read further down the query's own ranking, in round 1."
    )
    reformulations: int = Field(0, ge=0, le=10, description="Other wordings retrieved for each probe.")
    rank_depth: int = Field(
        500, ge=0, le=10_000, description="How deep to look for gap evidence under the query; 0 is off."
    )

    ledger: bool = Field(True, description="Anchor probes on literal names, numbers and dates.")
    evidence_counts: bool = Field(
        True, description="Show the step that writes probes which topics have little evidence."
    )
    roles: bool = Field(True, description="Spread probes over the five roles.")
    anti_collapse: bool = Field(
        True, description="Don't stop after round 1 if the answer was a refusal or had no evidence."
    )
    failure_memory: bool = Field(True, description="Show the step that writes probes the last round's failed ones.")

    grow_ledger: bool = Field(
        False, description="Also take anchors from the served documents and each round's evidence."
    )
    check_anchors: bool = Field(False, description="Drop the answer's anchors that no served document contains.")
    try_all_anchors: bool = Field(False, description="Don't stop while promising anchors are untried.")
    bridge_evidence: bool = Field(False, description="Accept a document that is a step toward the answer.")

    track_facts: bool = Field(
        False, description="With a model: list facts, rate each gap's importance, and stop when nothing is lacking."
    )
    batch_tokens: int = Field(0, ge=0, description="Document tokens a judge call; 0 judges one document a call.")
    screen_keep: float = Field(
        1.0,
        gt=0,
        le=1,
        description="Share of candidates that goes to a paid judge. Setting it lifts the profile's screen_tokens.",
    )
    screen_tokens: int = Field(
        0, ge=0, description="Most document tokens that a round passes to a paid judge; 0 is no limit."
    )
    screen_sample: float = Field(
        0.04, ge=0, le=1, description="Share of screened candidates judged anyway, to measure the loss."
    )
    excerpt_tokens: int = Field(
        0, ge=0, description="Most tokens sent of a candidate, and twice as many of a served document; 0 sends all."
    )
    skip_copies: bool = Field(True, description="Judge a text once, even if it comes under several ids.")
    skip_near_copies: bool = Field(False, description="Also judge only once texts that differ in a few plain words.")
    fixed_first: bool = Field(True, description="Put each prompt's fixed part first, for the provider's cache.")
    encoder: str | None = Field(
        None,
        description="The model that the local engine and screening compare meanings with: minilm or onnx:FOLDER.",
    )
    seed: int = Field(0, description="Seed of the screening sample.")

    id_key: str | None = Field(None, description="The metadata key that identifies a document.")
    temperatures: dict[Step, Annotated[float, Field(ge=0, le=2)]] = Field(
        {}, description="Temperature by step. Default: 0, but 0.3 for generate."
    )
    prompts: dict[str, str] = Field({}, description="Your own template text, by prompt name.")

    @property
    def uses_encoder(self) -> bool:
        """Whether `encoder` names a sentence encoder, and not the default word vectors."""
        return self.encoder not in (None, "", "wordllama")

    def model_post_init(self, _: Any) -> None:
        # An Auditor applies its engine's own values. Until then, `depth` reads as programs have been told that it does.
        self._fill_from({**LEAN, "depth": 10})

    def _fill_from(self, lean: Mapping[str, Any]) -> None:
        """The profile's values don't count as set, so that `model_fields_set` holds only the user's choices."""
        if self.profile != "lean":
            return
        values = {**_PAPER, **lean}
        chosen = self.model_fields_set
        # Whoever asks for other probing wants all that it brings, not the cut made for the profile's own.
        if any(getattr(self, name) != values[name] for name in chosen & {"probes", "depth", "max_iter", "query_depth"}):
            values["max_candidates"] = None
        if "screen_keep" in chosen:  # so that screen_keep=1 judges everything
            values["screen_tokens"] = 0
        vars(self).update({name: value for name, value in values.items() if name not in chosen})

    def with_lean_values(self, lean: Mapping[str, Any]) -> Self:
        """A copy in which `lean` means one engine's own values."""
        copy = self.model_copy()
        copy._fill_from(lean)
        return copy

    def with_default_profile(self, profile: Profile) -> Self:
        return self if self.profile else type(self)(**{**self.model_dump(exclude_unset=True), "profile": profile})

    def changed(self, **changes: Any) -> Self:
        """A validated copy. Naming another profile starts again from that profile's values; `k` and the like stay."""
        kept = self.model_dump(exclude_unset=True)
        if changes.get("profile", self.profile) != self.profile:
            kept = {name: value for name, value in kept.items() if name not in LEAN}
        return type(self)(**{**kept, **changes})

    def temperature(self, step: Step) -> float:
        return self.temperatures.get(step, 0.3 if step == "generate" else 0.0)


_PAPER = {name: field.default for name, field in Settings.model_fields.items() if not isinstance(field.default, dict)}


class Price(Options):
    """Dollars for a million tokens.

    Writing to the provider's cache costs 1.25 times `input`, or twice `input` for an hour's cache.

    Attributes:
        input: For the prompt.
        output: For the reply, reasoning included.
        cached: For the part of a prompt that is read from the provider's cache. Default: as `input`.
    """

    input: float = Field(ge=0)
    output: float = Field(ge=0)
    cached: float | None = Field(None, ge=0)


class Limits(Options):
    """Bounds for a whole run, on one process or a cluster. They may change on resume."""

    concurrency: int = Field(16, ge=1, le=1024, description="Most model calls in flight.")
    requests_per_minute: float | None = Field(None, gt=0, description="Most model calls a minute, spread evenly.")
    tokens_per_minute: float | None = Field(None, gt=0, description="Most tokens a minute, spread evenly.")
    timeout: float = Field(120.0, gt=0, description="Seconds for a model call, counted from when it is sent.")
    retries: int = Field(7, ge=0, description="Retries after a transient error.")
    backoff: float = Field(0.25, ge=0, description="Seconds before the first retry; it doubles each time, up to 8.")
    max_cost: float | None = Field(None, ge=0, description="Hard cap in dollars on our own model calls.")
    prices: dict[str, Price] = Field({}, description="Prices by model name; '*' stands for any model.")
    retriever_concurrency: int = Field(8, ge=1, le=1024, description="Most searches in flight.")
    retriever_timeout: float = Field(120.0, gt=0, description="Seconds for one search.")
    retriever_retries: int = Field(2, ge=0, description="Retries of a search after a transient error.")
