"""The script that fits the weights."""

import json
import random

import numpy as np
import pytest

from recap_audit.bench.datasets import load_dataset
from recap_audit.bench.fit.__main__ import fit_and_score
from recap_audit.bench.fit.audits import record
from recap_audit.bench.fit.network import FOLDS, Rows, averaged, fit_folds
from recap_audit.engines.local.network import from_json, logit, to_json
from recap_audit.engines.local.split import is_held_out
from recap_audit.errors import SetupError


def made_up_dataset(folder, size):
    """Two-hop questions about invented films, among enough look-alikes that the second hop is missed."""
    draw = random.Random(0)

    def name():
        return " ".join("".join(draw.choices(["ka", "vor", "lin", "zu", "bre", "tho"], k=4)).title() for _ in "ab")

    corpus, queries, qrels = [], [], ["query-id\tcorpus-id\tscore"]
    for number in range(30):
        film, person = name(), name()
        corpus.append({"_id": f"f{number}", "title": film, "text": f"{film} is a film whose director is {person}."})
        corpus.append({"_id": f"p{number}", "title": person, "text": f"{person} grew up in {name()}."})
        queries.append({"_id": f"q{number}", "text": f"Where is the director of the film {film} from?"})
        qrels += [f"q{number}\t{kind}{number}\t1" for kind in "fp" if number < size]
    (folder / "qrels").mkdir(parents=True)
    (folder / "qrels" / "test.tsv").write_text("\n".join(qrels))
    for file, rows in (("corpus", corpus), ("queries", queries[:size])):
        (folder / f"{file}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return load_dataset(folder, folder)


def test_a_network_learns_what_no_straight_line_can_and_survives_json():
    matrix = np.random.default_rng(0).normal(size=(4000, 2))
    labels = matrix[:, 0] * matrix[:, 1] > 0
    tables = [Rows(["a", "b"], matrix[fold::FOLDS], labels[fold::FOLDS], "one", fold, 1.0) for fold in range(FOLDS)]
    networks = fit_folds(tables)
    assert np.mean((networks[0].predict(tables[0].matrix) > 0.5) == tables[0].labels) > 0.9
    points = np.array([[0.1, 0.2], [-0.3, 0.2]])
    saved = from_json(to_json({"one": averaged(networks)}))["one"]
    mean = np.mean([logit(network.predict(points)) for network in networks], axis=0)
    assert logit(saved.predict(points)) == pytest.approx(mean, abs=0.01)


def test_fitting_sees_no_held_out_query_and_reports_only_those(tmp_path):
    dataset = made_up_dataset(tmp_path / "films", 24)
    held_out = {query.query.lower() for query in dataset.queries if is_held_out(query.query)}
    seen = {example.query.lower() for example in record(dataset)}
    assert seen == {query.query.lower() for query in dataset.queries} - held_out
    cells = fit_and_score([dataset], tmp_path / "weights.json").splitlines()[-1].strip("| ").split(" | ")
    assert cells[:2] == ["films", str(len(held_out))]
    assert float(cells[-1]) > 0.5
    assert set(from_json((tmp_path / "weights.json").read_text())) == {
        "anchor",
        "direct",
        "link",
        "served",
        "candidate",
    }


def test_too_few_queries_are_refused_and_no_weights_are_written(tmp_path):
    with pytest.raises(SetupError, match="too few"):
        fit_and_score([made_up_dataset(tmp_path / "films", 1)], tmp_path / "weights.json")
    assert not (tmp_path / "weights.json").exists()
