"""What the terminal summary and the page must both say."""

import io
import shutil
import tracemalloc
from pathlib import Path

import pytest
from bs4 import BeautifulSoup
from rich.cells import cell_len
from typer.testing import CliRunner

from recap_audit import Auditor
from recap_audit.analysis import overview
from recap_audit.analysis.exports import export_lines
from recap_audit.cli.main import app
from recap_audit.errors import SetupError
from recap_audit.report.charts import charts
from recap_audit.report.formats import dollars, percent
from recap_audit.report.html import write_report
from recap_audit.report.terminal import print_summary, summary_lines
from recap_audit.runs.run import Run
from recap_audit.state.records import Overflow, Passage, Screened, Topic, Unjudged, Verdict
from recap_audit.state.usage import Spend, Usage
from recap_audit.text.cleaning import safe_text
from tests.support import library
from tests.support.made_up_runs import DENIALS, DISPUTED, audited, failed, off_topic, write_run
from tests.support.scripted_model import ScriptedModel

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"
SCREENED = [Screened(doc_id=f"z{number}", score=0.1) for number in range(50)]
UNJUDGED = [Unjudged(doc_id="u", reason="content filter", iteration=1)]


def in_terminal(run):
    return " ".join(" ".join(summary_lines(run)).split())


def on_page(run):
    return " ".join(BeautifulSoup(write_report(run).read_bytes(), "html.parser").main.get_text().split())


@pytest.fixture(params=[in_terminal, on_page])
def said(request, tmp_path):
    return lambda results, **manifest: request.param(write_run(tmp_path, results, **manifest))


def test_misses_come_with_evidence_cause_and_fix_by_confidence(said):
    text = said([audited("a", {"x": 0.6}), audited("b", {"y": 0.9}, ranks={"y": 4}), failed("c")])
    assert "missed for 2 of 2 audited queries" in text
    assert text.index("topic of y") < text.index("topic of x") < text.index("judged")
    for words in ("words of y", "y.md", "Just below the cut", "Raise k to 4", "not in the top 500", "recap tune"):
        assert words in text
    for words in ("1 failed", "0 unjudged", "95% interval", "can't reason", "the model is down"):
        assert words in text


def test_queries_with_no_evidence_are_named_and_never_clean(said):
    text = said([audited("a"), audited("lost", no_evidence=True)])
    for words in ("No evidence was found for 1 of 2 queries", "1 covered", "Question lost?", "may lack the answer"):
        assert words in text
    assert "no gaps" not in text.lower()
    assert "No evidence for 1 query" in said([audited("a", {"x": 0.9}), audited("lost", no_evidence=True)])


def test_leads_are_not_headlined_and_come_with_their_worth_and_the_price_of_a_model(said):
    text = said([audited("a", {"x": 0.1}), audited("b", {"y": 0.499})], package_version="0.2.0")
    for words in ("No clear miss, but there are leads to read for 2 of 2", "Roughly 30% of such leads", "cost about $"):
        assert words in text
    assert text.index("topic of y") < text.index("topic of x")
    assert "0.50" not in text.partition("Gap")[0]
    assert "Likeliest causes" not in text


@pytest.mark.parametrize("manifest", [{"package_version": None}, {"package_version": "0.2.0", "mixed": True}])
def test_no_share_of_real_leads_is_claimed_from_an_uncalibrated_engine(said, manifest):
    text = said([audited("a", {"x": 0.3})], **manifest)
    assert "are real" not in text
    assert ("This run is mixed" in text) == ("mixed" in manifest)


def test_minor_gaps_come_after_the_rest_and_are_not_counted_as_missed(said):
    def with_gap(query_id, importance):
        gap = Topic(
            id=2, label=f"a {importance} fact", source="probe", is_gap=True, evidence=["x"], importance=importance
        )
        return audited(query_id, {"x": 0.9}, topics=[audited("").topics[0], gap], engine="llm: m")

    assert "Only minor gaps were found, for 1 of 1 query" in said([with_gap("a", "minor")], engine="llm: m")
    text = said([with_gap("a", "minor"), with_gap("b", "major")], engine="llm: m")
    assert "missed for 1 of 2 queries" in text
    assert text.index("a major fact") < text.index("a minor fact")
    assert "GPT-4.1" not in text


def test_a_contradiction_is_the_first_miss_of_its_query(said):
    text = said([audited("a", {"x": 0.99}, DENIALS, **DISPUTED)])
    assert "the year" in text.partition("topic of x")[0]
    assert "missed for 1 of 1 query" in said([audited("a", others=DENIALS, contradictions=["d1", "d2"])])


def test_a_query_that_needed_no_probe_is_covered(said):
    assert "No gaps were found in 1 query" in said([audited("a", others=[], probes=[], depth_reached=0, iterations=0)])


def test_a_capped_service_is_named_even_without_a_miss(said):
    assert "at most 2 documents" in said([audited(name, depth_reached=2, rank_depth=0) for name in "abc"])
    assert "at most 10 documents" not in said([audited(name) for name in "abc"])


def test_panels_with_nothing_to_say_are_left_out_and_statistics_are_folded_last(tmp_path):
    def outline(results):
        page = BeautifulSoup(write_report(write_run(tmp_path, results)).read_bytes(), "html.parser")
        assert not page.select_one("details#run").has_attr("open")
        return [heading.text for heading in page.select("h2")]

    assert outline([audited("a")]) == ["Queries", "How the audit ran"]
    assert outline([audited("a", {"x": 0.9})]) == [
        "What was missed",
        "Likeliest causes",
        "Queries",
        "How the audit ran",
    ]


@pytest.mark.parametrize(
    "manifest", sorted(FIXTURES.rglob("run.json")), ids=lambda path: str(path.relative_to(FIXTURES))
)
def test_runs_of_format_1_report_and_export_whole(tmp_path, manifest):
    run = Run(shutil.copytree(manifest.parent, tmp_path / "run"))
    page, files = (
        on_page(run),
        {name: "".join(export_lines(run, name)) for name in ("csv", "queries", "qrels", "triples")},
    )
    assert "are real" not in in_terminal(run)
    for result in run:
        assert result.query in page
        assert result.query_id in files["queries"]
        assert all(" ".join(gap.label.split()) in page for gap in result.gaps)
        assert all(doc_id in files["csv"] for doc_id in result.missed_ids)


def test_a_clean_run_says_so(said):
    assert "No gaps were found in 2 queries" in said([audited("a"), audited("b")])


@pytest.mark.parametrize(
    ("results", "queries", "headline"),
    [
        ([], 3, "No result: no query has finished"),
        ([failed("a")], 1, "No result: every query failed"),
        ([audited("a", others=[], depth_reached=0, initial_ids=[])], 1, "No result: the retriever returned nothing"),
        (
            [audited("a", others=[], depth_reached=0, probes=[], status="incomplete", stop_reason="topic_cap")],
            1,
            "No result: no probe was run",
        ),
        ([audited("a", others=[])], 1, "No result: the probes brought no new document"),
        ([audited("a"), failed("b")], 2, "Inconclusive"),
        ([audited("a")], 2, "Inconclusive"),
        ([audited("a", unjudged=UNJUDGED, status="incomplete")], 1, "Inconclusive"),
        ([audited("a"), audited("b", others=[], depth_reached=0)], 2, "Inconclusive"),
    ],
)
def test_a_failure_never_reads_as_no_gaps(said, results, queries, headline):
    text = said(results, queries=queries)
    assert headline in text
    assert "no gaps" not in text.lower()
    assert ("Gap rate" in text) == (headline == "Inconclusive")


def test_the_cap_and_saturation_come_with_advice(said):
    overflow = [Overflow(label="more", iteration=1)]
    text = said([audited("a", dict.fromkeys("bcdefghij", 0.5), stop_reason="topic_cap", overflow=overflow)])
    for words in (
        "cut off 1 query",
        "1 topic did not fit",
        "Raise --max-topics",
        "Gap rate is saturated",
        "recap compare",
    ):
        assert words in text
    plain = said([audited("a", {"x": 0.5})])
    assert "saturated" not in plain
    assert "--max-topics" not in plain


def test_halts_notes_and_warnings_are_shown(said):
    results = [audited(str(number), warnings=[f"Probes reached {number} of 50."]) for number in range(3)]
    text = said(results, queries=5, halted="The budget is spent.", notes=["Temperature was dropped."])
    for words in ("2 of 5 queries unfinished", "The budget is spent.", "Temperature was dropped.", "3 queries warned"):
        assert words in text


def test_an_unknown_price_is_not_zero(said):
    usage = Usage.of([("judge", Spend(calls=3, input_tokens=1200, output_tokens=40, cost_usd=None))])
    text = said([audited("a", usage=usage)], engine="llm: mystery")
    assert "llm: mystery" in text
    assert "3 calls, 1,200 tokens in" in text
    assert "unknown" in text
    assert "$" not in text


def test_no_depth_is_claimed_that_was_not_reached(said):
    text = said([audited("a", {"x": 0.5}, rank_depth=0)])
    assert "rank unknown" in text
    assert "in the top" not in text
    assert "larger k" not in text


def test_screening_is_counted_apart_and_its_loss_estimated(said):
    sample = [off_topic("n", sampled=True), Verdict(doc_id="x", verdict="NEW_TOPIC", label="x", sampled=True)]
    text = said([audited("a", {"x": 0.5}, sample, screened=SCREENED, unjudged=UNJUDGED)])
    for words in ("2 judged", "1 unjudged", "50 screened", "about 96% of gap evidence", "Screening loss is high"):
        assert words in text
    assert "too small to say" in said([audited("a", {"x": 0.5}, screened=SCREENED)])


def test_the_summary_fits_a_screen_whatever_it_must_say(tmp_path):
    wild = "磨坊\x1b[31m\x1b]0;title\x07\u202e\r\n[bold]" * 60
    documents = {"x": Passage(id="x", title=wild, source=wild, text=wild)}
    trouble = {"query": wild, "documents": documents, "screened": SCREENED, "unjudged": UNJUDGED}
    results = [audited(letter * 90, {"x": 0.5}, warnings=[letter + wild], **trouble) for letter in "abcdefghijkl"]
    results += [audited(wild + letter, {"x": 0.1}, no_evidence=True, **trouble) for letter in "abcdefghi"]
    run = write_run(tmp_path, [*results, failed("z", wild)], queries=99, halted=wild, notes=[wild], engine=wild)
    write_report(run)
    *lines, last = summary_lines(run)
    assert len(lines) < 35
    assert any(line.startswith("No evidence for 9 queries") for line in lines)
    lines = [line for line in lines if "recap tune" not in line]  # a command is never cut
    assert max(map(cell_len, lines)) <= 100
    assert all(line.isprintable() for line in lines)
    assert last == f"Report: {tmp_path / 'report.html'}"


def test_the_summary_survives_an_ascii_pipe(tmp_path, monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", pipe)
    print_summary(write_run(tmp_path, [audited("a", {"x": 0.5}, query="Müller")]))
    assert b"M?ller" in pipe.buffer.getvalue()


def test_safe_text_keeps_the_words():
    assert safe_text("\x1b[1mA\x1b[0m\n[red]b\u202e\x9b c") == "A [red]b c"
    assert safe_text("磨坊磨坊", 5) == "磨坊…"


def test_rounding_hides_nothing():
    assert [percent(share) for share in (0, 0.001, 0.999, 1)] == ["0%", "<1%", ">99%", "100%"]
    assert [dollars(cost) for cost in (None, 0, 1e-6, 0.012)] == ["unknown", "$0.00", "<$0.0001", "$0.0120"]


def test_a_document_stands_once_and_is_cut(tmp_path):
    documents = {"x": Passage(id="x", title="X", text="Opening words. " + "filler " * 1000 + "Closing words.")}
    run = write_run(tmp_path, [audited(str(number), {"x": 0.5}, documents=documents) for number in range(9)])
    page = write_report(run).read_text(encoding="utf-8")
    assert (page.count("Opening words."), page.count("Closing words."), page.count("whole text of s1.")) == (1, 0, 1)


def test_a_long_list_says_what_it_leaves_out_and_memory_stays_flat(tmp_path, monkeypatch):
    def peak(count):
        run = write_run(tmp_path, (audited(str(number), {"x": 0.5}, answer="word " * 4000) for number in range(count)))
        tracemalloc.start()
        write_report(run)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr(overview, "MOST_QUERIES_LISTED", 150)
    peak(1)
    small = peak(100)
    assert peak(200) < small + 100 * 10_000  # a result takes 20,000 bytes
    assert "This list holds 150 of 200 queries" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_failed_rebuild_keeps_the_old_report(tmp_path):
    page = write_report(write_run(tmp_path, [audited("a")])).read_bytes()
    (tmp_path / "documents.jsonl").write_text("")
    with pytest.raises(SetupError, match="Copy the whole run folder"):
        write_report(tmp_path)
    assert (tmp_path / "report.html").read_bytes() == page
    assert not list(tmp_path.glob("*.tmp"))


def test_the_command_rebuilds_the_report_of_a_real_audit(tmp_path):
    with ScriptedModel() as model:
        Auditor(library.search, model.llm()).run(library.queries(2), tmp_path, progress=False)
    page = (tmp_path / "report.html").read_bytes()
    (tmp_path / "report.html").unlink()
    done = CliRunner().invoke(app, ["report", str(tmp_path)])
    assert (done.exit_code, (tmp_path / "report.html").read_bytes()) == (0, page)
    assert "missed for 2 of 2 queries" in done.stdout
    assert f"{dollars(model.dollars)}: {len(model.paid)} calls" in done.stdout
    assert all(gap.label.encode() in page for result in Run(tmp_path) for gap in result.gaps)
    assert CliRunner().invoke(app, ["report", str(tmp_path / "nowhere")]).exit_code == 2


@pytest.mark.parametrize(
    ("counts", "bars"),
    [([0, 2, 2], {"0": 1, "1": 0, "2": 2}), ([0, 3, 5, 6, 11], {"0": 1, "1": 0, "2": 0, "3–5": 2, "6–10": 1, "11": 1})],
)
def test_the_chart_of_gaps_counts_every_query_once(tmp_path, counts, bars):
    results = [audited(str(number), gap_count=count) for number, count in enumerate(counts)]
    chart = charts(overview.Overview(write_run(tmp_path, results)))[0]
    assert {bar.label: bar.value for bar in chart.bars} == bars


def test_evidence_that_a_log_lacks_but_ranks_high_is_not_blamed_on_k(said):
    text = said([audited("a", {"x": 0.5}, initial_from="log", ranks={"x": 1})])
    assert "Check production's index" in text
    assert "raise k" not in text.lower()
