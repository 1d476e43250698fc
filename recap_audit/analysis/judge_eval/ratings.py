"""People's check of a run's gaps: a blinded sample out, and their ratings back."""

import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from recap_audit.analysis.judge_eval.agreement import fleiss_kappa
from recap_audit.analysis.judge_eval.rating_sheets import read_sheet, write_sheet
from recap_audit.analysis.statistics import Interval, wilson
from recap_audit.errors import SetupError
from recap_audit.inputs.columns import quoted
from recap_audit.inputs.selection import digest
from recap_audit.runs.run import Run, as_run
from recap_audit.state.records import NOVEL, Record
from recap_audit.state.result import AuditResult
from recap_audit.text.excerpts import excerpt

_DOCUMENT_TOKENS = 700  # about 500 words


class RatingCounts(Record):
    items: int  # with at least one rating
    new_info: int  # by more than half of their raters
    ties: int  # these count as not new
    rate: Interval | None  # Wilson's


class Ratings(Record):
    engine: str
    raters: int
    gaps: RatingCounts
    controls: RatingCounts
    unrated: int
    kappa: float | None  # Fleiss'
    kappa_items: int  # it needs the same number of ratings for each, and takes the commonest such number above one
    unanimous: int  # of those


def export_ratings(run: Run | str | Path, out: str | Path, sample: int = 100, controls: int = 0, seed: int = 0) -> int:
    """Write `sample` documents behind gaps, shuffled among `controls` that the judge turned down. How many in all.

    A row shows the query, the answer and about 500 words of the document, and no verdict, rank or id. No file is ever
    overwritten.
    """
    run = as_run(run)
    if sample < 1 or controls < 0:
        raise SetupError("The sample must be 1 or more, and the controls 0 or more.")
    chance = random.Random(seed)
    chosen = _spread(run, _gap_documents, sample, chance)
    if not chosen:
        raise SetupError(f"{run.path} has no gap to rate.")
    chosen |= _spread(run, _rejected_documents, controls, chance)
    rows = [row for result in run for row in _rows(run, result, chosen)]
    chance.shuffle(rows)
    write_sheet(rows, Path(out))
    return len(rows)


def read_ratings(run: Run | str | Path, sheets: Sequence[str | Path]) -> Ratings:
    """`sheets` are the filled-in copies of an export of this run."""
    run = as_run(run)
    is_gap = {
        _item(result, doc_id): documents is _gap_documents
        for result in run
        for documents in (_gap_documents, _rejected_documents)
        for doc_id in documents(result)
    }
    if len({Path(sheet).resolve() for sheet in sheets}) < len(sheets):
        raise SetupError("A sheet is named twice, so its rater would count twice. Name each once.")
    votes: dict[str, dict[str, bool]] = {}
    for item, rater, is_new, place in (rating for sheet in sheets for rating in read_sheet(Path(sheet))):
        if item not in is_gap:
            raise SetupError(
                f"{place}: {quoted(item)} is no item of {run.path}. Give the run that it was exported from."
            )
        given = votes.setdefault(item, {})
        if is_new is not None and given.setdefault(rater, is_new) != is_new:
            raise SetupError(f"{place}: an earlier row rates {item} otherwise. Remove one, or add a rater column.")
    rated = {item: list(given.values()) for item, given in votes.items() if given}
    if not rated:
        raise SetupError("No row is rated yet. Write new_info or covered in the rating column, and save the sheet.")
    panels = Counter(len(given) for given in rated.values() if len(given) > 1)
    usual = max(panels, key=lambda size: (panels[size], size), default=0)
    comparable = [given for given in rated.values() if len(given) == usual]
    return Ratings(
        engine=run.manifest.engine,
        raters=len({rater for given in votes.values() for rater in given}),
        gaps=_tally([given for item, given in rated.items() if is_gap[item]]),
        controls=_tally([given for item, given in rated.items() if not is_gap[item]]),
        unrated=len(votes) - len(rated),
        kappa=fleiss_kappa(comparable),
        kappa_items=len(comparable),
        unanimous=sum(len(set(given)) == 1 for given in comparable),
    )


def _gap_documents(result: AuditResult) -> list[str]:
    return [] if result.status == "failed" else sorted(result.gap_evidence_ids)


def _rejected_documents(result: AuditResult) -> list[str]:
    backing = result.gap_evidence_ids
    return [one.doc_id for one in result.verdicts if one.verdict not in NOVEL and one.doc_id not in backing]


def _item(result: AuditResult, doc_id: str) -> str:
    """It gives nothing away and needs no key file. The letter keeps a spreadsheet from reading it as a number."""
    return "r" + digest(result.query_id, result.answer, result.document_keys[doc_id])


def _spread(run: Run, documents: Callable[[AuditResult], Iterable[str]], size: int, chance: random.Random) -> set[str]:
    """One document of every query before a second of any, so that the items are nearly independent."""
    turns = []
    for result in run if size else ():
        ids = list(documents(result))
        for turn, doc_id in enumerate(chance.sample(ids, min(size, len(ids)))):
            turns.append((turn, chance.random(), _item(result, doc_id)))
    return {item for _, _, item in sorted(turns)[:size]}


def _rows(run: Run, result: AuditResult, chosen: set[str]) -> Iterator[list[str]]:
    verdicts = {one.doc_id: one for one in result.verdicts if _item(result, one.doc_id) in chosen}
    for doc_id, document in run.documents(result, verdicts).items():
        probes = [result.probes[position].question for position in verdicts[doc_id].probes[:1]]
        text = excerpt(document.text, " ".join([result.query, verdicts[doc_id].quote, *probes]), _DOCUMENT_TOKENS)
        title = "" if text.startswith(document.title) else f"{document.title}: "
        yield [_item(result, doc_id), result.query, result.answer, title + text]


def _tally(items: Sequence[Sequence[bool]]) -> RatingCounts:
    new = sum(2 * sum(given) > len(given) for given in items)
    ties = sum(2 * sum(given) == len(given) for given in items)
    return RatingCounts(items=len(items), new_info=new, ties=ties, rate=wilson(new, len(items)) if items else None)
