"""A dry run's estimate for the terminal."""

from recap_audit.runs.estimate import SAMPLE, Estimates
from recap_audit.runs.runner import OTHERS_MAY_SPEND
from recap_audit.state.usage import Usage


def print_estimates(estimates: Estimates) -> None:
    print(f"Dry run: no model was called. {estimates.queries:,} queries, engine: {estimates.engine}.")
    if not estimates.calls_model:
        print("The local engine makes 0 model calls and costs $0. Add --model to price an LLM audit.")
    for estimate in estimates.profiles if estimates.calls_model else ():
        print(f"\nProfile {estimate.profile}{' (this run)' if estimate is estimates.profiles[0] else ''}")
        print(f"{'':8}{'calls':>12}{'input tokens':>16}{'output tokens':>16}{'cost':>12}")
        for name in ("low", "likely", "high"):
            print(_row(name, getattr(estimate, name)))
    if estimates.calls_model:
        print(
            f"\nMeasured on the documents of {min(SAMPLE, estimates.queries)} queries, with no cache discount. "
            "Low assumes one round whose searches overlap. High assumes every round, and no document twice."
        )
        if estimates.profiles[0].high.cost_usd is None:
            print("The price is unknown. Give it with --price INPUT,OUTPUT in dollars for a million tokens.")
    if estimates.others_may_spend:
        print(OTHERS_MAY_SPEND)


def _row(name: str, usage: Usage) -> str:
    dollars = usage.cost_usd
    cost = "unknown" if dollars is None else f"${dollars:,.2f}" if dollars >= 1 else f"${dollars:.4f}"
    return f"{name:8}{usage.calls:>12,}{usage.input_tokens:>16,}{usage.output_tokens:>16,}{cost:>12}"
