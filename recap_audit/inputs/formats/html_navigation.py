"""Telling a web page's main content from its navigation, banners and footers.

A name such as "menu" or "cookies" may as well be the subject of a section, so a name counts only together with the
element's shape: mostly links, or very short.
"""

import re
from itertools import islice
from typing import Any, NamedTuple

NAVIGATION = "recap-navigation"  # the tag of an empty element that marks where navigation was

_UNSEEN = ("script", "style", "template", "noscript", "svg", "select", "iframe", "dialog", "canvas", "title", "rt")
_ROLES = frozenset(
    ["navigation", "banner", "contentinfo", "search", "menu", "menubar", "toolbar", "dialog", "alertdialog", "doc-toc"]
)
_CONTAINERS = frozenset(
    ["div", "ul", "ol", "dl", "p", "table", "span", "section", "aside", "header", "form", "td", "details", "center"]
)
_NAMED_WITH_LINKS = re.compile(
    r"(?i)(?<![a-z])nav|nav(?![a-z])|menu|side-?bar|breadcrumb|(?<![a-z])(toc|toctree|contents|header|hd|masthead"
    r"|related|pager|pagination|share|social|tags|prev|next|skip|foot|footer|ft)(?![a-z])"
)
_NAMED_IF_SHORT = re.compile(
    r"(?i)((site|page|global|main|wy|md)[-_]+)?(footer|ft|sidebar|sphinxsidebar|breadcrumbs?|navbar|navheader|navfooter"
    r"|skip[-_]?(link|nav)|last[-_]?updated|article-votes|cookie[-_]?(banner|consent|notice|bar))"
)
_DECORATION = re.compile(r"(?i)(?<![\w-])(headerlink|viewcode-link|viewcode-back|linenos|linenodiv|mw-editsection)\b")
_SIGN = re.compile(r"[¶#§🔗⚓\u200b\s]*")
_STEP = re.compile(r"(?i)\W*(prev|previous|next|up|home|top|back to top|skip to (main )?content|edit this page)\W*")
_SHORT = 250  # letters and digits
_INDEX_LINKS = 20


class _Size(NamedTuple):
    text: int
    linked: int  # characters inside links
    links: int

    @property
    def density(self) -> float:
        return self.linked / max(self.text, 1)


def main_content(root: Any) -> list[Any]:
    """The elements under `root` that hold the page's content, with the navigation inside them emptied."""
    for element in list(root.iter(*_UNSEEN)):
        _empty(element, "span")
    for element in list(root.iter("a", "span", "div", "td", "button")):
        if _is_decoration(element):
            _empty(element, "span")
    sizes = _measure(root)
    mains = [one for one in root.xpath("//main | //*[@role='main']") if not _is_inside_main(one) and sizes[one].text]
    parts = mains or [root]
    total = sum(sizes[part].text for part in parts)
    for part in parts:
        _drop_navigation(part, sizes, total, in_content=bool(mains))
    sizes = _measure(root)
    for part in parts:
        if sizes[part].links > _INDEX_LINKS and sizes[part].density > 0.75:
            _drop_index(part, sizes)
    return parts


def _drop_index(parent: Any, sizes: dict[Any, _Size]) -> None:
    """A page that is nearly all links is an index or a table of contents. Only its prose stays."""
    for element in parent:
        size = sizes[element]
        has_prose = any(sizes[one].text - sizes[one].linked > 40 for one in element.iter("p"))
        if size.density > 0.5 and element.tag in _CONTAINERS and not has_prose:
            _empty(element, NAVIGATION)
        else:
            _drop_index(element, sizes)


def _is_inside_main(element: Any) -> bool:
    return any(one.tag == "main" or one.get("role") == "main" for one in element.iterancestors())


def _is_decoration(element: Any) -> bool:
    """A permalink's sign, a line number, or a button that does something to the page."""
    named = _DECORATION.search(element.get("class", ""))
    if element.tag == "a":
        text = _text(element)
        is_sign = bool(_SIGN.fullmatch(text))
        return (is_sign and "#" in element.get("href", "")) or bool(named and (is_sign or text.startswith("[")))
    if element.tag == "button":  # an accordion keeps its question in one
        return bool(re.search("(?i)copy|clipboard|close|toggle-?nav", element.get("class", "")))
    return bool(named)


def _measure(root: Any) -> dict[Any, _Size]:
    sizes: dict[Any, _Size] = {}
    for element in reversed(list(root.iter())):  # children first
        inner = [sizes[child] for child in element]
        text = _length(element.text) + sum(_length(child.tail) for child in element) + sum(one.text for one in inner)
        if element.tag == "a" and element.get("href"):
            sizes[element] = _Size(text, text, 1)
        else:
            sizes[element] = _Size(text, sum(one.linked for one in inner), sum(one.links for one in inner))
    return sizes


def _length(text: str | None) -> int:
    return sum(map(str.isalnum, text)) if text else 0


def _drop_navigation(parent: Any, sizes: dict[Any, _Size], total: int, in_content: bool) -> None:
    for element in parent:
        if element.tag == "pre":
            continue
        if _is_navigation(element, sizes[element], total, in_content):
            _empty(element, NAVIGATION)
            sizes[element] = _Size(0, 0, 0)
            continue
        before = sum(sizes[child].text for child in element)
        _drop_navigation(element, sizes, total, in_content or element.tag in ("article", "section", "blockquote"))
        left = sizes[element].text - before + sum(sizes[child].text for child in element)
        sizes[element] = sizes[element]._replace(text=left)
        if left < min(_SHORT, total / 2) and _has_name(element, _NAMED_IF_SHORT) and not _is_note(element):
            _empty(element, NAVIGATION)


def _is_navigation(element: Any, size: _Size, total: int, in_content: bool) -> bool:
    tag = element.tag
    if size.text - size.linked > max(total / 2, _SHORT):
        return False  # whatever it is called, it holds most of the page's prose
    if tag == "nav" or _ROLES.intersection(element.get("role", "").split()):
        return True
    if tag == "footer":
        is_note = "footnote" in element.get("class", "") or element.getparent().tag in ("blockquote", "figure")
        return not is_note and (not in_content or size.text < _SHORT or size.density > 0.3)
    if tag in ("header", "aside"):
        return not (in_content or _holds_title(element)) and size.density > 0.3
    if tag == "a":
        return element.getparent().tag in ("body", "html") and bool(_STEP.fullmatch("".join(element.itertext())))
    if tag not in _CONTAINERS or not size.links:
        return False
    if (size.density <= 0.4 and size.text > _SHORT / 2) or _is_section(element):
        return False
    if size.density > 0.4 and _has_name(element, _NAMED_WITH_LINKS, whole=False):
        return True
    if size.links > 2 and _has_name(element, re.compile("(?i)nav|navigation")):
        return True  # its links may be pictures
    if size.text < _SHORT and size.density > 0.4 and tag not in ("span", "td") and _is_step_bar(element):
        return True
    return tag in ("ul", "ol", "dl") and size.links > 2 and size.density > 0.85 and _is_menu(element)


def _is_step_bar(element: Any) -> bool:
    """The innermost block around the links to the previous and next pages."""
    inner = (link for block in element.iterdescendants("div", "p", "table", "ul", "nav") for link in block.iter("a"))
    return any(map(_is_step, element.iter("a"))) and not any(map(_is_step, inner))


def _is_step(link: Any) -> bool:
    """A link to the previous or next page."""
    if link.get("rel") in ("next", "prev", "up") or link.get("accesskey", "").lower() in ("n", "p", "u"):
        return True
    is_alone = not any(len((text or "").split()) > 2 for text in (link.tail, link.getparent().text))
    return is_alone and link.find("code") is None and bool(_STEP.fullmatch("".join(link.itertext())))


def _is_menu(links: Any) -> bool:
    """A list of links is content where prose introduces it or it leads to other pages from the middle of the text."""
    before = links.getprevious()
    if links.getparent().tag in ("li", "dd", "td") or (before is not None and _text(before).endswith((":", "："))):
        return False
    if all(link.get("href", "#").startswith("#") for link in links.iter("a")):
        return True
    earlier = (one for step in (links, *links.iterancestors()) for one in step.itersiblings(preceding=True))
    return not any(
        one.tag == "h1" or len(_text(one)) > 40 or one.find(".//h1") is not None for one in islice(earlier, 30)
    )


def _text(element: Any) -> str:
    return "".join(element.itertext()).strip()


def _has_name(element: Any, pattern: re.Pattern[str], whole: bool = True) -> bool:
    names = [*element.get("class", "").split(), element.get("id", "")] if element.tag in _CONTAINERS else []
    return any(map(pattern.fullmatch if whole else pattern.search, names))


def _is_section(element: Any) -> bool:
    """Generators name a section after its heading."""
    return element.tag == "section" or "section" in element.get("class", "").split() or _holds_title(element)


def _holds_title(element: Any) -> bool:
    """The site's name may be an h1 too, but that one links to the home page."""
    return any(not one.xpath(".//a[@href and not(starts-with(@href, '#'))]") for one in element.iter("h1"))


def _is_note(element: Any) -> bool:
    return _is_section(element) or element.find("*[@class='sidebar-title']") is not None


def _empty(element: Any, tag: str) -> None:
    element.clear(keep_tail=True)
    element.tag = tag
