"""`recap tune` on the built-in index."""

import json

import pytest
from typer.testing import CliRunner

from recap_audit import DEMO_CORPUS, DEMO_QUERIES, Auditor, Passage, Settings, open_corpus, open_index, read_queries
from recap_audit.cli.main import app
from recap_audit.gate.tuning.neighbours import Neighbours
from recap_audit.gate.tuning.result import CandidateResult, Tuning
from recap_audit.report.tuning_plot import Plot, text_plot


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    auditor = Auditor(open_corpus(DEMO_CORPUS, search="bm25", chunk_size=400, k=4), settings=Settings(max_iter=1))
    return auditor.run(read_queries(DEMO_QUERIES)[:8], tmp_path_factory.mktemp("runs") / "base", progress=False).path


def recap(*arguments):
    return CliRunner().invoke(app, ["tune", *map(str, arguments)])


def test_lists_are_combined_and_the_current_settings_are_among_them(base):
    output = recap(base, "--k", "1,8", "--search", "bm25, langchain-bm25", "--json")
    found = {(one["settings"]["search"], one["settings"]["k"]): one for one in json.loads(output.stdout)["candidates"]}
    assert found.keys() == {("bm25", 4), *((search, k) for search in ("bm25", "langchain-bm25") for k in (1, 8))}
    assert [key for key, one in found.items() if one["is_current"]] == [("bm25", 4)]
    for figure in ("coverage", "tokens"):
        assert found["bm25", 1][figure] < found["bm25", 4][figure] < found["bm25", 8][figure]
    assert (output.exit_code, "<svg" in (base / "tune.html").read_text()) == (0, True)
    assert "Trying candidates: 4/8 queries" in output.stderr


def test_without_lists_each_kind_of_change_is_planned(base, tmp_path):
    planned = Tuning.model_validate_json(recap(base, "--dry-run", "--json", "--index-dir", tmp_path).stdout)
    tried = {name: {one.settings[name] for one in planned.candidates} for name in planned.candidates[0].settings}
    assert tried == {
        "search": {"bm25", "dense", "hybrid"},
        "k": {1, 2, 4, 8},
        "chunk_size": {200, 400, 800},
        "neighbours": {0, 1},
    }
    assert not list(tmp_path.iterdir())


def test_neighbours_and_other_chunks_are_served(base):
    output = recap(base, "--chunk-size", "100", "--neighbours", "0,1", "--json")
    tokens = {one["name"]: one["tokens"] for one in json.loads(output.stdout)["candidates"]}
    assert tokens["bm25, k 4, chunks of 100, ±1 neighbour"] > 1.3 * tokens["bm25, k 4, chunks of 100"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--k", "five"], "whole numbers"),
        (["--k", ","], "is empty"),
        (["--search", "magic"], "no search 'magic'"),
        (["--chunk-size", "5"], "chunk size must be"),
        (["--corpus", "nowhere"], "does not exist"),
        (["--labels", "nowhere.tsv"], "nowhere.tsv"),
    ],
)
def test_bad_flags_exit_2(base, flags, message):
    output = recap(base, *flags)
    assert (output.exit_code, message in output.stderr, output.stdout) == (2, True, "")


def test_neighbours_stay_within_their_page_and_the_filter():
    passages = [
        Passage(id=f"{page}#{n}", title=f"part {n // 4}", text=f"Text {n} of {page}.")
        for page in "ab"
        for n in range(1, 5)
    ]
    beside = Neighbours(open_index(passages, search="bm25").index)

    def around(*rows, context=None):
        return [passage.id for passage in beside.around([passages[row] for row in rows], 1, context)]

    assert around(3, 2) == ["a#3", "a#4", "a#2"]
    assert around(2, context={"filter": {"title": "part 0"}}) == ["a#2", "a#3"]
    assert beside.exist
    assert not Neighbours(open_index(["One text.", "Another."], search="bm25").index).exist


def test_the_plots_put_more_coverage_higher_and_more_tokens_to_the_right():
    points = [(0.9, 4000), (0.6, 1000), (0.6, 1000), (0.5, 2000)]
    candidates = [CandidateResult(name="", settings={}, coverage=y, tokens=x) for y, x in points]
    plot = Plot(Tuning(run="", engine="", queries=1, candidates=candidates))
    best, small, twin, poor = plot.points
    assert (best.x > poor.x > small.x, best.y < small.y < poor.y, small.mark_at != twin.mark_at) == (True, True, True)
    assert plot.frontier == f"{small.x},{small.y} {best.x},{best.y}"
    rows = [line.partition("|")[2] for line in text_plot(candidates) if line.partition("|")[2]]
    assert [row.strip() for row in rows] == ["A", "BC", "D"]
    assert len(rows[0]) > len(rows[2]) > len(rows[1])
