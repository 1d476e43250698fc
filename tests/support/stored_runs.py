"""What must hold for a run folder of any release."""

from recap_audit import export, rejudge, score, write_report


def runs_in(fixtures):
    return sorted(path.parent.relative_to(fixtures).as_posix() for path in fixtures.rglob("run.json"))


def lines(path):
    return (path / "results.jsonl").read_bytes().splitlines()


def served(run):
    return [(one.query_id, one.query, one.initial_ids) for one in run]


def assert_is_whole_and_reports(run):
    assert sum(run.summary.findings.values()) == len(run)
    page = write_report(run).read_text()
    for result in run.results:
        assert list(run.documents(result)) == [*result.initial_ids, *result.candidate_ids]
        assert all(result.documents[doc_id].text for gap in result.gaps for doc_id in gap.evidence)
        assert result.query in page
    assert run.finished or "unfinished" in page


def assert_exports_scores_and_is_judged_again(run, model, csv):
    labels = [gap.label for result in run for gap in result.gaps]
    text = export(run, "csv", csv).read_text(encoding="utf-8-sig")
    assert all(label.replace('"', '""') in text for label in labels)
    scored = score(run, {result.query_id: result.candidate_ids[:1] for result in run})
    assert (scored.scored, scored.recall_surfaced) == (len(run), 1)
    assert rejudge(run, sample=5).engine == "local"
    assert rejudge(run, model.llm(), sample=5).usage.calls == len(model.calls) > 0


def assert_mixed_only_by_an_upgrade(before, resumed):
    old, new = before.manifest, resumed.manifest
    assert new.fingerprints.retriever == old.fingerprints.retriever
    assert new.mixed == (new.fingerprints.engine != old.fingerprints.engine or new.settings != old.settings)
