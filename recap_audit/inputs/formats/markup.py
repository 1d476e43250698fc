"""Rows from TREC, SMART, YAML and Markdown files. Other markup is refused, so that none is read line by line."""

import html
import re
from collections.abc import Collection, Iterator
from functools import cache
from typing import Any

from recap_audit.inputs.formats.encodings import TextFile
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.grid import TABLE_SUFFIXES, Row
from recap_audit.inputs.formats.json_rows import rows_in
from recap_audit.inputs.formats.markdown_rows import is_markdown, markdown_rows
from recap_audit.inputs.limits import MAX_DEPTH, MAX_MARKUP_BYTES, MAX_ROW_CHARS

_SNIFF_CHARS = 20_000
_REFUSED = {
    **dict.fromkeys((".html", ".htm", ".xhtml"), "HTML"),
    **dict.fromkeys((".xml", ".sgml"), "XML"),
    **{".toml": "TOML", ".ini": "INI", ".rst": "reStructuredText", ".tex": "LaTeX", ".adoc": "AsciiDoc", ".org": "Org"},
}
_TREC = re.compile(r"(?i)\s*+(?:<[^<>]*+>\s*+){0,4}?<(top|topic|doc)(?:\s[^<>]*)?>")
_SMART = re.compile(r"\s*\.I +\S+\s*\n\.[A-Z]\b")
_TAGS = re.compile(r"(?i)\s*(?:<\?xml|<!doctype|<!--|<[a-z][\w:-]*(?:\s[^<>]*)?>\s*(?:<|[^<>\n]*</\w+>\s*\n))")
_TAG = re.compile(r"<(/?)([A-Za-z][\w.-]*)(?:\s[^<>]*)?/?>|<!--[^<>]*-->")
_TOPIC_LABEL = re.compile(r"(?i)^\s*(number|topic|description)\s*:")
_YAML_KEY = re.compile(r"\s*(- +)?[a-z_][\w.-]*:( |$)")
_YAML_NODES = 100  # for each character of the file; aliases can repeat a part without end


def is_trec(file: TextFile) -> bool:
    """Whether `file` holds TREC topics or documents, or the SMART records of the classic test collections."""
    start = file.read(_SNIFF_CHARS)
    return bool(_SMART.match(start) or (_TREC.match(start) and re.search(r"(?i)<(docno|num|query|question)\b", start)))


def markup_rows(file: TextFile, expect: Collection[str]) -> Iterator[Row] | None:
    """The rows of `file`, or None if it isn't markup. `expect` holds the folded column names that the caller knows."""
    start = file.read(_SNIFF_CHARS).replace("\xa0", " ")
    if is_trec(file):
        trec = _TREC.match(start)
        return _trec_rows(file, trec[1].lower()) if trec else _smart_rows(file)
    if name := _REFUSED.get(file.suffix) or ("XML or HTML" if _TAGS.match(start) else None):
        raise FileError(file.path, f"is {name}, which can't be read as rows. Save them as CSV, JSONL or plain lines.")
    if file.suffix in (".yaml", ".yml") or (file.suffix not in (*TABLE_SUFFIXES, ".md") and _looks_like_yaml(start)):
        return rows_in(_yaml_value(file), expect, file.path)
    return markdown_rows(_whole(file), file.path, expect) if is_markdown(start, file.suffix) else None


def _whole(file: TextFile) -> str:
    if file.size > MAX_MARKUP_BYTES:
        raise FileError(file.path, f"is over the limit of {MAX_MARKUP_BYTES:,} bytes for its format. Save it as JSONL.")
    text = file.read().replace("\xa0", " ").replace("\0", "")
    fenced = re.fullmatch(r"(?s)\s*```\w*(\n.*)\n```\s*", text)  # as pasted from a chat
    return fenced[1] if fenced and "```" not in fenced[1] else text


def _trec_rows(file: TextFile, tag: str) -> Iterator[Row]:
    for number, attributes, body in _records(file, tag):
        fields = _fields(body)
        if tag == "doc":
            title = next((fields[name] for name in ("title", "headline", "head", "hl") if fields.get(name)), "")
            bare = re.sub(r"(?is)<(docno|docid|dochdr|title|headline|head|hl|script|style)\b(?:.*?</\1>|.*)", "", body)
            text = "\n".join(re.findall(r"(?is)<text\b[^<>]*>(.*?)(?:</text>|\Z)", body)) or bare
            yield Row(number, {"id": fields.get("docno", ""), "title": title, "text": _without_tags(text)})
        else:
            named = re.search(r"""(?i)\b(?:number|id|num)\s*=\s*["']?([^"'\s>]+)""", attributes)
            names = ("question", "desc", "description", "query", "title")  # the fullest wording of the question first
            text = next((fields[name] for name in names if fields.get(name)), "")
            yield Row(number, {"id": fields.get("num") or (named[1] if named else ""), "text": text})


def _records(file: TextFile, tag: str) -> Iterator[tuple[int, str, str]]:
    """The line, attributes and content of each element `tag`. A corpus may be large, so it is streamed."""
    edge = re.compile(rf"(?i)<(/?){tag}(\s[^<>]*)?>")
    opened: tuple[int, str] | None = None
    parts: list[str] = []
    length = 0
    for number, line in enumerate(file.lines(), 1):
        position = 0
        for found in edge.finditer(line):
            if opened:
                yield (*opened, "".join([*parts, line[position : found.start()]]))
            opened, parts, length, position = None if found[1] else (number, found[2] or ""), [], 0, found.end()
        if opened:
            parts.append(line[position:])
            if (length := length + len(line)) > MAX_ROW_CHARS:
                break
    if opened:
        raise FileError(file.path, f"has a TREC <{tag}> in line {opened[0]} that is never closed. Is the file cut off?")


def _fields(body: str) -> dict[str, str]:
    """The text after each opening tag, since the classic topics close none."""
    tags = list(_TAG.finditer(body))
    fields: dict[str, str] = {}
    for tag, following in zip(tags, [*tags[1:], None], strict=False):
        if tag[2] and not tag[1]:
            text = html.unescape(body[tag.end() : following.start() if following else None])
            fields.setdefault(tag[2].lower(), " ".join(_TOPIC_LABEL.sub("", text).split()))
    return fields


def _without_tags(text: str) -> str:
    paragraphs = re.split(r"\n\s*\n", html.unescape(_TAG.sub(" ", text)))
    return "\n\n".join(" ".join(paragraph.split()) for paragraph in paragraphs if paragraph.strip())


def _smart_rows(file: TextFile) -> Iterator[Row]:
    for number, record in enumerate(re.split(r"(?m)^\.I +", _whole(file))[1:], 1):
        doc_id, *rest = re.split(r"(?m)^\.([A-Z])[ \t]*$", record)
        fields = {name: " ".join(text.split()) for name, text in zip(rest[::2], rest[1::2], strict=True)}
        yield Row(number, {"id": doc_id.strip(), "title": fields.get("T", ""), "text": fields.get("W", "")})


def _looks_like_yaml(start: str) -> bool:
    """Lines such as "error: disk full" are queries, so YAML without its suffix must also show some nesting."""
    lines = [line for line in start.split("\n") if line.strip() and not line.startswith(("#", "---"))][:20]
    if len(lines) < 2 or not _YAML_KEY.match(lines[0]):
        return False
    is_nested = any(line.startswith(("  ", "- ")) for line in lines[1:])
    return is_nested and all(line.startswith((" ", "- ")) or _YAML_KEY.match(line) for line in lines)


def _yaml_value(file: TextFile) -> Any:
    import yaml

    text = _whole(file)
    try:
        documents = [one for one in yaml.load_all(text, _yaml_loader()) if one is not None]
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or type(error).__name__
        where = f" in line {mark.line + 1}" if mark else ""
        raise FileError(
            file.path, f"is not valid YAML{where} ({problem}). Put quotes round text with a colon."
        ) from None
    level, left = documents, _YAML_NODES * len(text)
    for _ in range(MAX_DEPTH):
        holders = [one for one in level if isinstance(one, dict | list)]
        if (left := left - sum(map(len, holders))) < 0:
            break
        if not (level := [item for one in holders for item in (one.values() if isinstance(one, dict) else one)]):
            if len(documents) == 1 and isinstance(documents[0], str):
                raise FileError(file.path, 'is YAML with no list in it. Start each row with "- ".')
            return documents[0] if len(documents) == 1 else documents
    raise FileError(file.path, "is YAML that is nested or repeats itself past our limit. Save it as JSONL.")


@cache
def _yaml_loader() -> Any:
    """A safe loader that gives only JSON's types. YAML 1.1 would read the answer No as false, and the id 010 as 8."""
    import yaml

    class Loader(yaml.SafeLoader):
        yaml_implicit_resolvers: dict[Any, Any] = {}

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            return {str(key): value for key, value in super().construct_mapping(node, deep).items()}

    patterns = {"null": "~|null|", "bool": "true|false", "int": "0|-?[1-9][0-9]{0,17}", "merge": "<<"}
    for name, pattern in (patterns | {"float": r"-?[0-9]+\.[0-9]*[1-9]"}).items():
        Loader.add_implicit_resolver(f"tag:yaml.org,2002:{name}", re.compile(f"(?:{pattern})$"), None)
    return Loader
