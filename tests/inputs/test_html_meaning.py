"""Markup that changes what a page says."""

from recap_audit.inputs.corpus import read_corpus


def text_of(page, tmp_path):
    (tmp_path / "page.html").write_text(page)
    return "\n".join(chunk.text for chunk in read_corpus(tmp_path))


def test_deleted_text_is_left_out(tmp_path):
    assert text_of("<p>It costs <del>10</del> <ins>8</ins> euros.</p>", tmp_path) == "It costs 8 euros."


def test_a_cell_that_holds_only_an_icon_gets_its_name(tmp_path):
    page = """<table><tr><th>Plan<th>SSO<tr><td><img alt="logo">Pro<td><img alt="Yes">
    <tr><td>Free<td><i aria-label="No"></i></table>"""
    assert text_of(page, tmp_path) == "| Plan | SSO |\n| Pro | Yes |\n| Free | No |"
