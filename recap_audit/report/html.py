"""report.html: one file that needs no network, written a query at a time."""

import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

from recap_audit.analysis.exports import label_id
from recap_audit.analysis.overview import Overview
from recap_audit.report import charts, wording
from recap_audit.report.cautions import cautions
from recap_audit.report.pages import write_page
from recap_audit.report.query_view import QueryView
from recap_audit.runs.run import REPORT, Run, as_run
from recap_audit.state.records import Passage

_MISSES_SHOWN = 5
_LESSER_SHOWN = 6
_BLIND_SPOTS_SHOWN = 6


def write_report(run: Run | str | Path) -> Path:
    """Write report.html into a run's folder, and return its path. It needs no corpus and calls no model.

    Figures cover every query. The page lists the 2,000 most urgent, with at most 60,000 evidence documents. It shows
    1,500 characters of each missed document, and of the first 20 served. Past 50,000 entries, "Missed more than once"
    gives lower bounds. The page follows the system's theme and works by keyboard. Its search, sorting and marks need
    JavaScript. A search finds the queries that show all of its words, whatever their case and accents.

    Args:
        run: A run, finished or not, or the path of its folder.
    """
    run = as_run(run)
    overview = Overview(run)
    spots, name = overview.blind_spots, run.path.resolve().name
    misses, lesser = list(overview.top_misses(_MISSES_SHOWN)), list(overview.top_lesser(_LESSER_SHOWN))
    missed_most = list(_missed_most(overview))
    examples = [entry.document for _, explained in (*misses, *lesser) for entry in explained.evidence[:1]]
    return write_page(
        run.path / REPORT,
        "report.html",
        name=name,
        run_argument=shlex.quote(str(run.path)),
        overview=overview,
        cautions=cautions(overview),
        charts=charts,
        wording=wording,
        top_misses=misses,
        top_lesser=lesser,
        missed_documents=missed_most,
        shown_above=[*examples, *(document for document, _ in missed_most)],
        missed_sources=spots.sources.top(_BLIND_SPOTS_SHOWN, at_least=2),
        recurring_topics=spots.topics.top(_BLIND_SPOTS_SHOWN, at_least=2),
        places={query_id: place for place, query_id in enumerate(overview.listed, 1)},
        queries=(QueryView(run, result) for result in overview.results(overview.listed)),
        mark_id=_mark_id,
        not_yet_written=_FirstTime(),
    )


class _FirstTime:
    """Lets each document through once, so that its text stands once in the page."""

    def __init__(self) -> None:
        self._keys: set[str] = set()

    def __call__(self, documents: Iterable[Passage]) -> Iterator[Passage]:
        for document in documents:
            if (key := document.key) not in self._keys:
                self._keys.add(key)
                yield document


def _mark_id(name: str) -> str:
    """An id as the labels file will hold it, in a form that no HTML parser alters."""
    return quote(label_id(name), safe="")


def _missed_most(overview: Overview) -> Iterator[tuple[Passage, int]]:
    for (query_id, doc_id), count in overview.blind_spots.documents.top(_BLIND_SPOTS_SHOWN, at_least=2):
        for result in overview.results([query_id]):
            yield overview.run.documents(result, [doc_id])[doc_id], count
