"""The script that fits the weights."""

import json
import random

import numpy as np
import pytest

from recap_audit.bench.fit.__main__ import fit_and_score
from recap_audit.bench.fit.corpora import Corpus
from recap_audit.bench.fit.examples import collect
from recap_audit.bench.fit.figures import COLUMNS
from recap_audit.bench.fit.regression import Rows, Table
from recap_audit.engines.local.split import is_held_out
from recap_audit.engines.local.weights import Weights
from recap_audit.errors import SetupError


def made_up_dataset(folder, size, seed=0):
    """Two-hop questions about invented films, among enough look-alikes that the second hop is missed."""
    draw = random.Random(seed)

    def name():
        return " ".join("".join(draw.choices(["ka", "vor", "lin", "zu", "bre", "tho"], k=4)).title() for _ in "ab")

    corpus, queries, qrels = [], [], ["query-id\tcorpus-id\tscore"]
    for number in range(30):
        film, person = name(), name()
        corpus.append(
            {
                "_id": f"f{number}",
                "title": film,
                "text": f"{film} is a French film whose director is {person}, of Paris.",
            }
        )
        corpus.append({"_id": f"p{number}", "title": person, "text": f"{person} grew up in {name()}."})
        queries.append({"_id": f"q{number}", "text": f"Where is the director of the film {film} from?"})
        qrels += [f"q{number}\t{kind}{number}\t1" for kind in "fp" if number < size]
    (folder / "qrels").mkdir(parents=True)
    (folder / "qrels" / "test.tsv").write_text("\n".join(qrels))
    for file, rows in (("corpus", corpus), ("queries", queries[:size])):
        (folder / f"{file}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return Corpus(folder)


def test_a_regression_agrees_with_scikit_learn_and_survives_json():
    from sklearn.linear_model import LogisticRegression

    random = np.random.default_rng(0)
    matrix = random.normal(3, 2, size=(2000, 2))
    labels = matrix @ [1.0, -0.5] - 4 + random.logistic(size=2000) > 0
    features = {"a": matrix[:, 0], "b": matrix[:, 1]}
    model = Table([Rows(features, labels, "one", 1.0)]).fit(penalty=1e-6)
    saved = Weights.from_json(Weights({"one": model}, {}).to_json()).models["one"]
    expected = LogisticRegression(C=1e6).fit(matrix, labels).predict_proba(matrix)[:, 1]
    assert saved(features) == pytest.approx(expected, abs=0.005)


def test_calibration_discounts_what_holds_in_one_corpus_only():
    random = np.random.default_rng(0)
    values = {corpus: random.normal(size=2000) for corpus in "abc"}
    slopes = {"a": 4.0, "b": 0.3, "c": 0.3}
    table = Table([Rows({"x": x}, slopes[c] * x + random.logistic(size=2000) > 0, c, 1.0) for c, x in values.items()])
    assert 0 < table.fit_calibrated().inputs["x"].weight < 0.8 * table.fit().inputs["x"].weight


def test_fitting_sees_no_held_out_query_and_no_corpus_that_is_left_out(tmp_path):
    films, plays = made_up_dataset(tmp_path / "films", 24), made_up_dataset(tmp_path / "plays", 24, seed=1)
    seen = {example.query for example in collect(films)}
    assert seen and not any(map(is_held_out, seen))
    tables = fit_and_score([films, plays], tmp_path / "weights.json", left_out=tmp_path / "without")
    row = dict(zip(COLUMNS, tables.splitlines()[4].strip("| ").split(" | "), strict=True))
    assert (row["Data"], row["Queries"]) == ("films", str(24 - len(seen)))
    assert float(row["Found"].split()[0]) > 0.5
    fit_and_score([plays], tmp_path / "plays.json")
    assert (tmp_path / "without" / "without-films.json").read_text() == (tmp_path / "plays.json").read_text()
    assert (tmp_path / "weights.json").read_text() != (tmp_path / "plays.json").read_text()


def test_too_few_queries_are_refused_and_no_weights_are_written(tmp_path):
    with pytest.raises(SetupError, match="too few"):
        fit_and_score([made_up_dataset(tmp_path / "films", 1)], tmp_path / "weights.json")
    assert not (tmp_path / "weights.json").exists()
