import csv
import shutil
from contextlib import contextmanager
from urllib.parse import unquote

import pytest
from playwright.sync_api import expect, sync_playwright

from recap_audit.inputs.qrels import read_qrels
from recap_audit.report.html import write_report
from recap_audit.state.records import Overflow, Passage, Probe, Screened, Topic, Turn, Unjudged, Verdict
from recap_audit.state.usage import Spend, Usage
from tests.support.made_up_runs import audited, failed, write_run

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="there is no chromium on PATH")

MARKUP = "</noscript></bdi><img src=x onerror=alert(1)><script>alert(1)</script>\"'&amp;{{ 7*7 }}"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@contextmanager
def opened(browser, path, **options):
    """Any request beyond the file itself, script error or breach of the page's policy fails the test."""
    page, problems = browser.new_page(**options), []
    page.on("request", lambda request: request.url == path.as_uri() or problems.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda problem: problems.append(problem))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert not problems


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    sub_topic = Topic(id=2, label="the heir", source="probe", is_gap=True, parent_id=1, evidence=["y"], confidence=0.9)
    sure = audited(
        "sure",
        {"y": 0.9},
        [Verdict(doc_id="denial", verdict="CONTRADICTORY", reason="Another year.", quote="The whole text of denial.")],
        topics=[Topic(id=1, label="the owner", source="answer"), sub_topic],
        contradictions=["denial"],
        ranks={"y": 14},
        history=[Turn(role="user", text="Tell me of the mill.")],
        search_query="Who inherited the mill?",
        lacking=["the date of the will"],
        usage=Usage.of([("judge", Spend(calls=2, input_tokens=9000, output_tokens=90, cost_usd=0.02))]),
    )
    many = audited("many", {"x": 0.5, "w": 0.6}, answer="Müller & Sons", query="A" + "a" * 200)
    return write_report(write_run(tmp_path_factory.mktemp("run"), [audited("clean"), failed("bad"), many, sure]))


def shown(page):
    return page.locator(".query:visible > summary .id").all_inner_texts()


def test_a_query_opens_by_keyboard_to_all_that_was_found(browser, report):
    with opened(browser, report) as page:
        page.focus("#order")
        for key in ("Tab", "Enter"):
            page.keyboard.press(key)
        for words in ("Answer sure.", "y.md", "Who owns the mill?", "reason for y", "rank 14", "Another year."):
            assert words in page.inner_text("#q-1")
        for words in ("Tell me of the mill.", "Who inherited the mill?", "the date of the will"):
            assert words in page.inner_text("#q-1")
        assert "The whole text of denial." in page.locator("#q-1 .miss").first.inner_text()
        assert "the heir" in page.text_content("#q-1 .tree .depth-1")
        for key in ("Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("[popover] .prose", has_text="text of denial.")).to_be_visible()
        page.keyboard.press("Escape")
        expect(page.locator("[popover] .prose", has_text="text of denial.")).to_be_hidden()


def test_search_filter_and_sort(browser, report):
    with opened(browser, report) as page:
        assert shown(page) == ["sure", "many", "bad", "clean"]
        for words, found in (("muller & SONS", ["many"]), ("heir", ["sure"]), ("judged", [])):
            page.fill("#search", words)
            assert shown(page) == found
        page.fill("#search", "")
        page.select_option("#kind", "trouble")
        assert shown(page) == ["bad"]
        page.select_option("#kind", "all")
        page.select_option("#order", "question")
        assert shown(page) == ["many", "bad", "clean", "sure"]
        page.select_option("#order", "urgency")
        assert shown(page) == ["sure", "many", "bad", "clean"]


def test_links_lead_to_the_queries_even_past_a_filter(browser, report):
    with opened(browser, report) as page:
        page.locator("#causes a").first.click()
        assert shown(page) == ["sure", "many"]
        page.get_by_role("link", name="1 covered").click()
        assert shown(page) == ["clean"]
        page.locator("#missed a").first.click()
        expect(page.locator("#q-1 .opened")).to_be_in_viewport()


def test_it_reads_without_scripts(browser, report):
    with opened(browser, report, java_script_enabled=False) as page:
        page.click("#q-1 > summary")
        assert "reason for y" in page.inner_text("#q-1")


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (320, "dark")])
def test_nothing_overflows_and_the_theme_follows_the_system(browser, report, width, scheme):
    with opened(browser, report, viewport={"width": width, "height": 720}, color_scheme=scheme) as page:
        for row in page.locator(".query > summary").all():
            row.click()
        page.click("#run > summary")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        red = page.evaluate("parseInt(getComputedStyle(document.body).backgroundColor.slice(4))")
        assert (red < 128) == (scheme == "dark")


def test_markup_in_users_text_is_text(browser, tmp_path):
    verdict = Verdict(doc_id=MARKUP, verdict="NEW_TOPIC", label=MARKUP, reason=MARKUP, quote=MARKUP, probes=[0])
    result = audited(
        MARKUP,
        {MARKUP: 0.5},
        [verdict],
        **{"query": MARKUP, "answer": MARKUP, "warnings": [MARKUP], "contradictions": [MARKUP]},
        **{"history": [Turn(role="user", text=MARKUP)], "search_query": MARKUP + "?", "lacking": [MARKUP]},
        documents={MARKUP: Passage(id=MARKUP, title=MARKUP, text=MARKUP, source=MARKUP)},
        probes=[Probe(question=MARKUP, error=MARKUP)],
        overflow=[Overflow(label=MARKUP, iteration=1, evidence=[MARKUP])],
        unjudged=[Unjudged(doc_id=MARKUP + "u", reason=MARKUP)],
        screened=[Screened(doc_id=MARKUP + "z", score=0)],
    )
    run = write_run(tmp_path, [result, failed("b", MARKUP)], engine=MARKUP, halted=MARKUP, notes=[MARKUP])
    with opened(browser, write_report(run)) as page:
        page.click("#q-2 > summary")
        page.click("#q-1 > summary")
        assert page.locator("img, main script").count() == 0
        assert page.locator("#q-1 blockquote").all_inner_texts() == [MARKUP] * 2
        page.fill("#search", "<script>alert(1)</script> topic")
        assert shown(page) == [MARKUP]


def test_a_thousand_queries_build_only_what_is_opened(browser, tmp_path):
    results = (audited(f"q{number}x", dict.fromkeys("vwxyz", 0.5)) for number in range(1000))
    with opened(browser, write_report(write_run(tmp_path, results))) as page:
        assert page.evaluate("document.querySelectorAll('*').length") < 15_000
        page.fill("#search", "q999x")
        page.click("#q-1000 > summary")
        assert page.inner_text("#shown") == "1 of 1000 shown"
        assert page.locator(".miss").count() == 5


def saved_labels(page, folder):
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(folder / "labels.tsv")
    with (folder / "labels.tsv").open(encoding="utf-8", newline="") as file:
        return [tuple(row) for row in csv.reader(file, delimiter="\t")][1:]


def test_marks_are_shared_across_the_page_outlast_a_reload_and_save_as_qrels(browser, tmp_path):
    with opened(browser, write_report(write_run(tmp_path, [audited("a", {"x": 0.9})]))) as page:
        expect(page.locator("#marks")).to_be_hidden()
        page.locator("#missed").get_by_role("button", name="Needed", exact=True).click()
        page.click("#q-1 > summary")
        expect(page.locator("#q-1 .miss [aria-pressed=true]")).to_have_text("Needed")
        first, second = page.locator("#q-1 .served").get_by_role("button", name="Not needed").all()
        for button in (first, second, first):  # a second click takes the mark back
            button.click()
        page.reload()
        assert saved_labels(page, tmp_path) == [("a", "x", "1"), ("a", "s2", "0")]
    assert read_qrels(tmp_path / "labels.tsv") == {"a": {"x"}}


def test_marks_survive_odd_ids(browser, tmp_path):
    plain = ["annual report.pdf", 'say "hi"', "a,b;c", "50%20", "磨坊", "__proto__", MARKUP]
    odd = ["tab\there", "two\r\nlines", " padded ", "#1", "\u202eflipped", "nul\0"]
    result = audited("# q\n1", initial_ids=["s1", *plain, *odd])
    with opened(browser, write_report(write_run(tmp_path, [result]))) as page:
        page.click("#q-1 > summary")
        page.evaluate("document.querySelectorAll('.served .good').forEach((button) => button.click())")
        rows = saved_labels(page, tmp_path)
    ((query_id, read),) = read_qrels(tmp_path / "labels.tsv").items()
    assert read == {doc_id for _, doc_id, _ in rows} >= set(plain)
    assert (unquote(query_id), {unquote(doc_id) for doc_id in read - {"s1", *plain}}) == (result.query_id, set(odd))
