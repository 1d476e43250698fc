"""The benchmark of the gate and tune against an answer key."""

import json

from recap_audit.bench.experiments import gate_facts, tuning
from recap_audit.bench.experiments.gate_facts import Change, tally
from tests.support.gate_runs import fact


def test_it_measures_the_truth_beside_each_verdict(tmp_path, monkeypatch, capsys):
    ferries = range(10, 16)
    files = {
        "corpus": [fact(n, letter).model_dump(include={"id", "text"}) for n in ferries for letter in "bc"],
        "queries": [{"id": f"q{n}", "text": f"Where does ferry {n} keep its logs?"} for n in ferries],
        "facts": [
            {"id": f"q{n}", "facts": [{"vital": one == "b", "documents": [f"{one}{n}"]} for one in "bc"]}
            for n in ferries
        ],
    }
    for name, rows in files.items():
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    monkeypatch.setattr(gate_facts, "TRIALS", 1)
    monkeypatch.setattr(gate_facts, "CHANGES", [Change("one document", "bm25", k=1)])
    monkeypatch.setattr(tuning, "GRID", {"k": (1, 10), "search": "bm25"})
    gate_facts.main(tmp_path, tmp_path / "out")
    found = json.loads(capsys.readouterr().out)
    assert [round(6 * change) for change in found["removals"][0]["truth"].values()] == [-2, -1]
    assert found["changes"][0]["truth"]["all"] == -0.5
    assert found["summary"]["compare"]["removals"] == [3]  # six queries are too few
    assert found["tune"]["grid"]["all"] == {"right": 2, "pairs": 2}


def test_mistakes_are_counted_by_what_a_change_truly_costs():
    rows = [
        {"truth": {"vital": cost, "all": 0}, "gates": {"check": {"exit": code}}}
        for cost, code in ((-0.06, 0), (-0.2, 1), (-0.03, 1), (-0.005, 1), (0.1, 3))
    ]
    assert tally([], rows)["check"]["by vital facts"] == {
        "harmful": {"exit 0": 1, "exit 1": 1, "exit 3": 0},
        "harmless": {"exit 0": 0, "exit 1": 1, "exit 3": 1},
    }
