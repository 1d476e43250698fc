"""recap rejudge"""

from typing import TYPE_CHECKING, Annotated

import typer

from recap_audit.cli import options as o
from recap_audit.cli.output import say
from recap_audit.cli.report import RunFolder
from recap_audit.errors import SetupError

if TYPE_CHECKING:
    from recap_audit.analysis.judge_eval.rejudge import Rejudged

_SHARES = {
    "agreement": "Agreement, novel or not",
    "verdict_agreement": "Agreement, five verdicts",
    "self_agreement": "Self-agreement",
    "novel_confirmed": "Novel ones confirmed",
    "others_now_novel": "Others now novel",
}


def rejudge(
    folder: RunFolder,
    sample: Annotated[int, typer.Option(help="Documents to judge again.", metavar="N")] = 500,
    repeats: Annotated[int, typer.Option(help="How often each is judged. The majority counts.", metavar="N")] = 3,
    seed: Annotated[int, typer.Option(help="The seed of the sample.", metavar="N")] = 0,
    batch_tokens: Annotated[
        int | None,
        typer.Option(help="Tokens of documents in one call; 0 sends each alone. Default: the run's.", metavar="N"),
    ] = None,
    excerpt_tokens: Annotated[
        int | None,
        typer.Option(help="The most tokens sent of a document; 0 sends all. Default: the run's.", metavar="N"),
    ] = None,
    as_json: o.AsJson = False,
    model: o.Model = None,
    base_url: o.BaseUrl = None,
    price: o.Prices = None,
    concurrency: o.Concurrency = None,
    max_cost: o.MaxCost = None,
) -> None:
    """Judge a sample of a run's documents again, with another model or batch size, and measure the agreement."""
    from recap_audit.analysis.judge_eval import rejudge as check
    from recap_audit.engines.llm.models import load_model
    from recap_audit.runs.run import Run
    from recap_audit.state.settings import Limits

    if base_url and not model:
        raise SetupError("--base-url needs --model: name the model that this server offers.")
    run = Run(folder)
    limits = Limits(**o.given(concurrency=concurrency, max_cost=max_cost), prices=o.prices_from(price))
    llm = load_model(model, base_url) if model else None
    say(f"Judging up to {sample:,} documents again, {repeats} times each, with {model or 'the free local engine'}.")
    sizes = o.given(batch_tokens=batch_tokens, excerpt_tokens=excerpt_tokens)
    found = check.rejudge(run, llm, sample=sample, repeats=repeats, seed=seed, limits=limits, **sizes)
    print(found.model_dump_json(indent=2, ensure_ascii=True) if as_json else _summary(found))
    if not found.documents:
        say("No document could be judged again, so there is no agreement to measure.")
        raise typer.Exit(3)


def _summary(found: "Rejudged") -> str:
    from recap_audit.report.formats import counted, dollars, span
    from recap_audit.text.cleaning import safe_text

    def judge(engine: str, batch_tokens: int) -> str:
        size = f"batches of {batch_tokens:,} tokens" if batch_tokens else "one document a call"
        return safe_text(engine if engine.startswith("local") else f"{engine}, {size}")

    def share(name: str) -> str:
        interval = getattr(found, name)
        return f"{interval.mean:.1%} (95% interval {span(interval, '{:.1%}'.format)})" if interval else "not measured"

    rows = {
        "The run's judge": judge(found.run_engine, found.run_batch_tokens),
        "Judged again by": f"{judge(found.engine, found.batch_tokens)}; {counted(found.repeats, 'repeat')}",
        "Sample": f"{counted(found.documents, 'document')} of {counted(found.queries, 'query')}; {found.novel:,} novel",
        **{label: share(name) for name, label in _SHARES.items()},
        "Cohen's kappa": "undefined" if found.kappa is None else f"{found.kappa:.2f}",
        "Unjudged, left out": safe_text("; ".join(f"{n:,}: {why}" for why, n in found.unjudged.items()) or "0"),
        "Cost": f"{dollars(found.usage.cost_usd)} for {counted(found.usage.calls, 'call')}",
    }
    return "\n".join([*(f"{label:<26}{value}" for label, value in rows.items()), *map(safe_text, found.notes)])
