import csv

import openpyxl
import pytest
from langchain_core.documents import Document
from statsmodels.stats import inter_rater, proportion
from typer.testing import CliRunner

from recap_audit import Auditor, Settings
from recap_audit.analysis.judge_eval.ratings import export_ratings, read_ratings
from recap_audit.cli.main import app
from recap_audit.errors import SetupError
from tests.support import library
from tests.support.scripted_model import ScriptedModel


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def search(query, k=3):
        return [
            Document(id=doc.id, page_content=f'=1+1, "é"\n\x07{doc.page_content}') for doc in library.search(query, k)
        ]

    with ScriptedModel() as server:
        auditor = Auditor(search, server.llm(), Settings(probes=2, depth=12, max_iter=1, batch_tokens=6000))
        return auditor.run(library.queries(4), tmp_path_factory.mktemp("run"), progress=False)


def exported(run, path, **options):
    export_ratings(run, path, **options)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def filled(path, rows, ratings, encoding="utf-8", title="", **dialect):
    with path.open("w", encoding=encoding, newline="") as file:
        file.write(title)
        rated = [
            {**row, **(one if isinstance(one, dict) else {"rating": one})}
            for row, one in zip(rows, ratings, strict=True)
        ]
        writer = csv.DictWriter(file, list(rated[0]), **dialect)
        writer.writeheader()
        writer.writerows(rated)
    return path


def test_the_sheet_is_blind_shuffled_seeded_and_inert(run, tmp_path):
    rows = exported(run, tmp_path / "a.csv", sample=4, controls=4)
    assert list(rows[0]) == ["item", "query", "answer", "document", "rating", "note"]
    gaps = [row for row in rows if "FACT" in row["document"]]
    assert len(rows) == 8 and len({row["query"] for row in gaps}) == 4 and gaps not in (rows[:4], rows[4:])
    assert all(row["document"].startswith("'=1+1") and "\x07" not in row["document"] for row in rows)
    assert rows == exported(run, tmp_path / "b.csv", sample=4, controls=4)
    assert rows != exported(run, tmp_path / "c.csv", sample=4, controls=4, seed=1)
    with pytest.raises(SetupError, match="may hold someone's ratings"):
        export_ratings(run, tmp_path / "a.csv")


def test_majority_interval_and_kappa_from_sheets_as_people_save_them(run, tmp_path):
    rows = exported(run, tmp_path / "sheet.csv", sample=6)
    sheets = [
        filled(tmp_path / "a.csv", rows, ["new_info", "new_info", "covered", "covered", "new_info", ""]),
        filled(tmp_path / "b.csv", rows, [" New Info", "COVERED", "covered", "new", "no", ""], "cp1252", delimiter=";"),
        filled(
            tmp_path / "c.txt",
            rows[::-1],
            ["", "", "1.0", "0", "Yes", "TRUE"],
            "utf-16",
            "Mine\r\n\r\n",
            delimiter="\t",
        ),
    ]
    found = read_ratings(run, sheets)
    assert (found.raters, found.unrated, found.kappa_items, found.unanimous) == (3, 1, 4, 2)
    assert (found.gaps.items, found.gaps.new_info, found.gaps.ties) == (5, 3, 1)
    assert (found.gaps.rate.low, found.gaps.rate.high) == pytest.approx(
        proportion.proportion_confint(3, 5, method="wilson")
    )
    assert found.kappa == pytest.approx(inter_rater.fleiss_kappa([[3, 0], [2, 1], [0, 3], [2, 1]]))


def test_raters_may_share_a_sheet_by_columns_or_by_rows(run, tmp_path):
    rows = exported(run, tmp_path / "sheet.csv", sample=2)
    wide = [{"Rating Ada": "new", "Rating Bo": "new"}, {"Rating Ada": "new", "Rating Bo": "covered"}]
    long = [{"rater": name, "rating": "new"} for name in ("Ada", "Ada", "Bo")] + [{"rater": "Bo", "rating": "covered"}]
    found = read_ratings(run, [filled(tmp_path / "wide.csv", rows, wide)])
    assert found == read_ratings(run, [filled(tmp_path / "long.csv", rows * 2, long)])
    assert (found.raters, found.gaps.new_info, found.gaps.ties) == (2, 1, 1)


def test_a_workbook_goes_out_and_comes_back_with_controls_apart(run, tmp_path):
    path, runner = tmp_path / "sheet.xlsx", CliRunner()
    done = runner.invoke(
        app, ["ratings", "export", str(run.path), "--out", str(path), "--sample", "3", "--controls", "2"]
    )
    assert "new_info" in done.stdout
    book = openpyxl.load_workbook(path)
    for cells in book.active.iter_rows(min_row=2):
        assert cells[3].data_type == "s"
        cells[4].value = "new_info" if "FACT" in cells[3].value else "covered"
    book.save(path)
    gaps, controls, kappa = runner.invoke(app, ["ratings", "read", str(run.path), str(path)]).stdout.splitlines()[1:]
    assert "3 of 3" in gaps and "0 of 2" in controls and "two or more raters" in kappa


@pytest.mark.parametrize(
    ("ratings", "message"),
    [
        (["new", "maybe"], "row 3: 'maybe' is not a rating"),
        (["new", "-1"], "'-1' is not a rating"),
        (["new", "?"], "is not a rating"),
        (["", ""], "No row is rated"),
        (["new", "covered"], "row 3: an earlier row rates"),
        (["new", {"item": "r0", "rating": "new"}], "row 3: 'r0' is no item"),
    ],
)
def test_doubtful_ratings_are_refused_with_their_row(run, tmp_path, ratings, message):
    rows = exported(run, tmp_path / "sheet.csv", sample=1)
    with pytest.raises(SetupError, match=message):
        read_ratings(run, [filled(tmp_path / "a.csv", rows * 2, ratings)])


def test_a_sheet_named_twice_is_not_two_raters(run, tmp_path):
    sheet = filled(tmp_path / "a.csv", exported(run, tmp_path / "sheet.csv", sample=1), ["new"])
    with pytest.raises(SetupError, match="named twice"):
        read_ratings(run, [sheet, sheet])
