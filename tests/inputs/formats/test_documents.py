import gzip
import io
import zipfile

import docx
import pytest
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls

from recap_audit.errors import SetupError
from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.formats import word
from recap_audit.inputs.formats.pdf import join_hyphenated
from tests.inputs.files import pdf

CONTENT = "<h1>Fares</h1><p>A car costs twelve euros.</p>"
LINKS = "".join(f'<li><a href="{name}.html">{name} page</a></li>' for name in ("About", "News", "Jobs"))


def text_of(path, **options):
    return "\n\n".join(passage.text for passage in read_corpus(path, **options))


@pytest.mark.parametrize(
    "page",
    [
        f"<div>Sign in for offers</div><main>{CONTENT}</main><div>We use cookies.</div>",
        f'<div role="navigation">Menu</div>{CONTENT}<footer>Last update: March</footer>',
        f'<header><h1><a href="/">Ferry site</a></h1></header>{CONTENT}<aside><ul>{LINKS}</ul></aside>',
        f'<ul>{LINKS}</ul>{CONTENT}<p><a href="a.html">« Previous</a> | <a href="b.html">Next »</a></p>',
        f'<div class="breadcrumbs">Help / Fares</div>{CONTENT}<div id="footer">© Halden Marine</div>',
        f'{CONTENT}<h2>Contents</h2><div class="toctree-wrapper"><ul>{LINKS}</ul></div>',
        '<h1>Fares<a class="headerlink" href="#fares">¶</a></h1></body></html><p>A car costs twelve euros.',
        '<h1><a class="headerlink" href="#fares">Fares</a></h1><p>A car costs twelve euros.',
        "<div>" * 500 + "<font>" * 500 + CONTENT,
    ],
    ids=range(9),
)
def test_navigation_is_dropped(save, page):
    assert text_of(save("p.html", page)) == "Fares\n\nA car costs twelve euros."


@pytest.mark.parametrize(
    ("part", "kept"),
    [
        ('<div id="navigation"><h2>Navigation</h2><p>We steer by radar.</p></div>', "We steer by radar."),
        ('<div class="menu"><p>Soup costs four euros.</p></div>', "Soup costs"),
        ('<section id="footer"><p>Set the footer in Settings.</p></section>', "Set the footer"),
        (f"<p>These pages need a login:</p><ul>{LINKS}</ul>", "- News page"),
        ('<button aria-expanded="false">Are dogs free?</button><div hidden>Yes, on a lead.</div>', "free?\n\nYes"),
        ("<article><header><h2>Refunds</h2></header><aside>Keep your ticket.</aside></article>", "Refunds\n\nKeep"),
        ('<p>When you have paid, choose <a href="seat.html">Next</a>.</p>', "choose Next."),
    ],
)
def test_content_that_looks_like_navigation_is_kept(save, part, kept):
    assert kept in text_of(save("p.html", CONTENT + part))


def test_an_index_page_keeps_only_its_prose(save):
    prose = "Every route that we sail is listed below, by its port of departure."
    assert text_of(save("p.html", f"<h1>Routes</h1><p>{prose}</p><ul>{LINKS * 20}</ul>")) == f"Routes\n\n{prose}"


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("<p>Set:<pre>\n  car:\n    <b>single</b>: 12<br>  bike: 0</pre>", "Set:\n\n  car:\n    single: 12\n  bike: 0"),
        ("<ol start=3><li><p>Pay<ul><li>cash<li>card</ul><li>Board</ol>", "3. Pay\n   - cash\n   - card\n4. Board"),
        ("<table><tr><th>A<th>B<th>C<tr><td>Bike<td><td><p>20</table>", "| A | B | C |\n| Bike |  | 20 |"),
        (
            "<table><tr><td rowspan=2>Car<td colspan=2>12<td>a|b<tr><td>1<td>2<td>3</table>",
            "| Car | 12 |  | a\\|b |\n| Car | 1 | 2 | 3 |",
        ),
        ("<table><tr><td class=linenos><pre>1\n2</pre><td><pre>if a:\n  b</pre></table>", "if a:\n  b"),
        (
            "<details><summary>Dogs?</summary>The 1<sup>st</sup> is free to 10<sup>2</sup> kg.</details>",
            "Dogs?\nThe 1st is free to 10^2 kg.",
        ),
    ],
)
def test_html_keeps_its_structure(save, page, expected):
    assert text_of(save("p.html", page)) == expected


@pytest.mark.parametrize(
    ("broken", "whole"),
    [
        ("a time-\ntable, can-\ncelled", "a timetable, cancelled"),
        ("OP-\nTIONAL soft\xad\nware", "OPTIONAL software"),
        ("Fahr-\nplanände-\nrung", "Fahrplanänderung"),
        ("well-\nknown, state-of-\nthe-art, Jean-\nPaul, e-\nmail", "well-known, state-of-the-art, Jean-Paul, e-mail"),
        ("a sign-in page; sign-\nin", "a sign-in page; sign-in"),
        ("pre-\nand post-war, 10-\n20, a pause -\nthen", "pre-\nand post-war, 10-\n20, a pause -\nthen"),
    ],
)
def test_hyphenated_words_are_joined(broken, whole):
    assert join_hyphenated([broken]) == [whole]


def test_a_pdf_heading_and_a_broken_word_follow_their_text_across_pages(save):
    body = "\n".join(f"Line {number} tells when the ferry sails." for number in range(4))
    pages = [f"{body}\n# Winter", f"{body}\nSee the time-", f"table for ice.\n{body}"]
    path = save("g.pdf", pdf(*(f"Ferry guide\n{text}\nPage {n} of 3" for n, text in enumerate(pages, 1))))
    assert [(passage.page, passage.text) for passage in read_corpus(path)] == [
        (1, body),
        (2, f"Winter\n\n{body}\nSee the timetable"),
        (3, f"Winter\n\nfor ice.\n{body}"),
    ]


def word_file():
    document = docx.Document()
    document.add_heading("Ferry guide", 0)
    document.add_heading("Fares", 1)
    changes = "<w:del><w:r><w:delText>ten</w:delText></w:r></w:del><w:ins><w:r><w:t>twelve.</w:t></w:r></w:ins>"
    document.add_paragraph("A car costs ")._p.append(parse_xml(f"<w:hyperlink {nsdecls('w')}>{changes}</w:hyperlink>"))
    table = document.add_table(2, 3)
    for cell, text in zip(table._cells, ["Vehicle", "Single", "Return", "Bicycle", "", "20"], strict=True):
        cell.text = text
    for text, style in [("Pay", "List Number"), ("Board", "List Number"), ("No smoking", "List Bullet")]:
        document.add_paragraph(text, style)
    document.save(saved := io.BytesIO())
    return saved.getvalue()


def test_a_word_file(save, tmp_path):
    save("guide.docx", word_file())
    [passage] = read_corpus(tmp_path)
    assert (passage.id, passage.title) == ("guide.docx", "Ferry guide")
    assert passage.text == (
        "Ferry guide\n\nFares\n\nA car costs twelve.\n\n| Vehicle | Single | Return |\n| Bicycle |  | 20 |\n\n"
        "1. Pay\n2. Board\n- No smoking"
    )


def test_a_word_files_footnote_stands_where_it_is_cited(save):
    saved = io.BytesIO()
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/footnotes"
    changes = {
        b"A car costs </w:t>": b'A car costs </w:t><w:footnoteReference w:id="2"/>',
        b"</Relationships>": f'<Relationship Id="n" Type="{kind}" Target="/word/notes.xml"/></Relationships>'.encode(),
    }
    with zipfile.ZipFile(io.BytesIO(word_file())) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for before, after in changes.items() if "document.xml" in name else ():
                content = content.replace(before, after)
            new.writestr(name, content)
        note = '<w:footnote w:id="2"><w:p><w:r><w:t>In euros.</w:t></w:r></w:p></w:footnote>'
        new.writestr("word/notes.xml", f"<w:footnotes {nsdecls('w')}>{note}</w:footnotes>")
    assert "[In euros.]" in text_of(save("guide.docx", saved.getvalue()))


def test_a_word_file_that_cannot_be_read_says_why(save, monkeypatch):
    for content, message in [(word_file()[:900], "damaged Word file"), (b"\xd0\xcf\x11\xe0", "password")]:
        with pytest.raises(SetupError, match=message):
            text_of(save("guide.docx", content))
    monkeypatch.setattr(word, "MAX_DOCUMENT_BYTES", 1000)
    with pytest.raises(SetupError, match="unpacks to more than 1,000"):
        text_of(save("guide.docx", word_file()))


def test_compressed_documents_are_read(save, tmp_path):
    save("a.html.gz", gzip.compress(CONTENT.encode("utf-16")))
    save("b.pdf.gz", gzip.compress(pdf("Dogs are free.")))
    assert text_of(tmp_path) == "Fares\n\nA car costs twelve euros.\n\nDogs are free."


def test_a_guessed_code_page_is_named(save, tmp_path, caplog):
    save("guessed.txt", "Crème brûlée.", "cp1252")
    save("declared.html", "<meta charset=gbk>售票处", "gbk")
    assert text_of(tmp_path) == "售票处\n\nCrème brûlée."
    [warning] = caplog.messages
    assert "guessed.txt" in warning and "cp1252" in warning
