"""Cutting a long text into passages."""

from collections.abc import Iterable

from recap_audit.state.records import Passage

CHUNKER_VERSION = 1
DEFAULT_CHUNK_SIZE = 1000
MIN_CHUNK_SIZE = 50

# Paragraphs, sentences, lines, words. The last keeps a text with no break at all from being merged letter by letter.
_BOUNDARIES = [r"\n\n", r"[.!?]\s|[。！？]", r"\n", r"[ ，、]", rf"[\s\S]{{1,{MIN_CHUNK_SIZE // 2}}}"]


def chunked(whole: Passage, pages: Iterable[tuple[int | None, str]], size: int) -> list[Passage]:
    """Passages of at most `size` characters, none across two pages. Several are numbered `id#1`, `id#2` and so on."""
    pieces = [(page, piece) for page, text in pages for piece in _split(text, size)]
    return [
        whole.model_copy(update={"id": f"{whole.id}#{n}" if len(pieces) > 1 else whole.id, "text": text, "page": page})
        for n, (page, text) in enumerate(pieces, 1)
    ]


def _split(text: str, size: int) -> list[str]:
    if len(text) <= size:
        return [text] if text else []
    from langchain_text_splitters import RecursiveCharacterTextSplitter

    # No overlap: text shared by two chunks would make one gap look like two pieces of evidence.
    splitter = RecursiveCharacterTextSplitter(
        _BOUNDARIES, keep_separator="end", is_separator_regex=True, chunk_size=size, chunk_overlap=0
    )
    pieces: list[str] = []
    for piece in splitter.split_text(text):
        if pieces and len(pieces[-1]) < size / 5:  # a heading, say, belongs with the long paragraph below it
            pieces[-1:] = splitter.split_text(f"{pieces[-1]}\n{piece}")
        else:
            pieces.append(piece)
    return pieces
