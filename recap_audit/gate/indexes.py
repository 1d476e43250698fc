"""How a run's retriever was set up: to open its index again, and to say in words what differs from another."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Self

from recap_audit.analysis.scoring import whole_id
from recap_audit.errors import SetupError
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.builtin import SEARCHES, open_corpus
from recap_audit.retrievers.index.folders import index_root
from recap_audit.retrievers.index.parsing import Corpus
from recap_audit.retrievers.source import RetrieverSource
from recap_audit.runs.run import Run
from recap_audit.runs.storage.differences import differences
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.state.settings import Settings

EMBEDS = ("hybrid", "dense")  # the searches that need an embedder
_FIRST_CHUNKER = 1
_QUERIES_READ = 50  # to estimate a chunk size
_HASHED = {"corpus": "its documents differ", "docs": "its documents differ", "code": "its code differs"}


@dataclass(frozen=True)
class Setup:
    """What a gate tests. `retriever` and `reader` are fingerprints; `index` is the built-in index's settings."""

    k: int | None
    id_key: str | None
    retriever: Mapping[str, Any]
    index: Mapping[str, Any] | None
    reader: Mapping[str, Any] | None = None
    has_same_files: bool = False  # an earlier chunker would give the run's own chunks

    @classmethod
    def of_run(cls, manifest: Manifest) -> Self:
        prints, settings = manifest.fingerprints, manifest.settings
        k = settings.k or prints.retriever.get("k")
        return cls(k, settings.id_key, prints.retriever, manifest.index, prints.reader)

    @classmethod
    def of_adapter(cls, adapter: RetrieverAdapter, settings: Settings, before: "Setup") -> Self:
        """`before` is the run's. If an earlier release would have given this retriever the same fingerprint, the
        retriever is unchanged, or only our own chunking is."""
        fingerprint, index, stored = adapter.fingerprint(), adapter.index_settings, adapter.as_stored(before.retriever)
        if index is None:
            fingerprint = stored.fingerprint()
        return cls(settings.k or fingerprint.get("k"), settings.id_key, fingerprint, index, None, stored is not adapter)

    @property
    def is_built_in(self) -> bool:
        return self.retriever.get("search") in SEARCHES and "corpus" in self.retriever


def setup_differences(before: Setup, now: Setup, readers: bool = False) -> list[str]:
    """Such as ["search: hybrid, now bm25"]. With `readers`, the application's chain counts too."""
    found = _changed("k", before.k, now.k, "the retriever's own") + _changed("id key", before.id_key, now.id_key)
    if before.is_built_in and now.is_built_in:
        found += _index_differences(before, now)
    elif before.is_built_in != now.is_built_in:
        found += _changed("retriever", _name(before), _name(now))
    else:
        found += _fingerprint_differences("retriever", *({**one.retriever, "k": None} for one in (before, now)))
    return found + (_fingerprint_differences("reader", before.reader, now.reader) if readers else [])


def inherited_source(run: Run, corpus: str | Path | None, **given: Any) -> RetrieverSource:
    """The built-in index with the run's own settings, but for those that are given.

    Args:
        run: The audit whose settings are inherited.
        corpus: The documents. Default: the run's, if it recorded where they are.
        given: Fields of RetrieverSource. One that is None or empty is inherited.
    """
    setup = Setup.of_run(run.manifest)
    values = {**(setup.index or {}), **{name: value for name, value in given.items() if value not in (None, {})}}
    path = corpus or values.get("corpus")
    if not path:
        raise SetupError("Give either a corpus (--corpus PATH) or your own retriever (--retriever MODULE:NAME).")
    if not Path(path).expanduser().exists():
        raise SetupError(f"The corpus {path} does not exist." + ("" if corpus else " Give --corpus."))
    values["corpus"] = str(Path(path).expanduser().resolve())
    if setup.is_built_in and setup.index is None:  # release 0.1.0 recorded only the fingerprint
        values = {"search": setup.retriever["search"], "chunker": _FIRST_CHUNKER, **values}
        values.setdefault("chunk_size", None if "chunk_size" in values else _likely_chunk_size(run, values))
    is_own_embedder = setup.is_built_in and setup.retriever.get("embedder") not in (None, "wordllama")
    if is_own_embedder and "embedder" not in values and values.get("search") in EMBEDS:
        raise SetupError(f"The run used the embedder {_embedder(setup)}, but did not record its name. Give --embedder.")
    return RetrieverSource(**values)


def keyword_index_of(manifest: Manifest) -> Any:
    """A free keyword search over exactly the documents that a run indexed. None if they can't be opened."""
    index = manifest.index or {}
    if not (index.get("corpus") and Path(index["corpus"]).exists()):
        return None
    corpus = _corpus(index)
    if corpus.hash(index_root(None)) != manifest.fingerprints.retriever.get("corpus"):
        return None
    options = {"chunk_size": corpus.chunk_size, "columns": corpus.columns, "chunker": corpus.chunker}
    return open_corpus(corpus.path, search="bm25", **options)  # type: ignore[arg-type]


def chunk_size_hint(run: Run, now: Setup) -> list[str]:
    """A note if the run recorded no chunk size, and its chunks are not those of the index under test."""
    before = Setup.of_run(run.manifest)
    if before.index is not None or not (before.is_built_in and now.is_built_in):
        return []
    if (
        before.retriever["corpus"] == now.retriever["corpus"]
        or now.has_same_files
        or not (longest := _longest_chunk(run))
    ):
        return []
    size = (now.index or {}).get("chunk_size") or "none"
    return [
        f"The run did not record its chunk size. Its longest chunk has {longest} characters, and the chunk size now "
        f"is {size}. If that is not what you meant to test, give --chunk-size."
    ]


def _likely_chunk_size(run: Run, values: Mapping[str, Any]) -> int | None:
    """The round size that gives the run's own chunks. If the corpus has changed, the next above its longest chunk."""
    if not (longest := _longest_chunk(run)):
        return None
    sizes = [100 * math.ceil(longest / 100), 50 * math.ceil(longest / 50), 2 ** math.ceil(math.log2(max(64, longest)))]
    root, wanted = index_root(values.get("index_dir")), run.manifest.fingerprints.retriever["corpus"]
    fits = (one for one in dict.fromkeys([None, *sizes]) if _corpus({**values, "chunk_size": one}).hash(root) == wanted)
    return next(fits, sizes[0])


def _longest_chunk(run: Run) -> int:
    """In characters; 0 if the run's documents were not cut into chunks."""
    documents = (passage for result in islice(run, _QUERIES_READ) for passage in run.documents(result).values())
    return max((len(passage.text) for passage in documents if whole_id(passage.id) != passage.id), default=0)


def _corpus(index: Mapping[str, Any]) -> Corpus:
    return Corpus(Path(index["corpus"]), index.get("chunk_size"), index.get("columns") or {}, index.get("chunker"))


def _index_differences(before: Setup, now: Setup) -> list[str]:
    found = _changed("search", before.retriever["search"], now.retriever["search"])
    embedders = before.retriever.get("embedder"), now.retriever.get("embedder")
    if all(embedders) and embedders[0] != embedders[1]:
        found += _changed("embedder", _embedder(before), _embedder(now)) or ["embedder: its model or settings differ"]
    if before.retriever["corpus"] == now.retriever["corpus"]:
        return found
    old, new = before.index or {"chunker": _FIRST_CHUNKER}, now.index or {"chunker": _FIRST_CHUNKER}
    cutting = []
    if "corpus" in old and "corpus" in new:
        cutting += _changed("chunk size", old.get("chunk_size"), new.get("chunk_size"), "whole rows")
        cutting += _changed("columns", old.get("columns"), new.get("columns"), "the usual names")
    if old.get("chunker") and new.get("chunker"):
        versions = (f"version {one['chunker']}" for one in (old, new))
        cutting += _changed("recap-audit's own chunking", *versions)
    if now.has_same_files:
        return [*found, *(f"{line} (the files are the same)" for line in cutting)]
    return found + (cutting or ["corpus: its documents differ"])


def _fingerprint_differences(name: str, before: Any, now: Any) -> list[str]:
    """A hash means nothing to a reader, so only what it stands for is named."""
    if not (isinstance(before, Mapping) and isinstance(now, Mapping)):
        is_simple = not any(isinstance(one, Mapping | list) for one in (before, now))
        return _changed(name, before, now) if is_simple else [f"{name}: it differs"] * bool(differences(before, now))
    found = []
    for key in dict.fromkeys([*before, *now]):
        if key not in _HASHED:
            found += _fingerprint_differences(f"{name}.{key}", before.get(key), now.get(key))
        elif before.get(key) != now.get(key):
            found.append(f"{name}: {_HASHED[key]}")
    return found


def _changed(name: str, before: Any, now: Any, unset: str = "none") -> list[str]:
    was, is_now = (unset if value is None else value for value in (before, now))
    return [] if before == now else [f"{name}: {was}, now {is_now}"]


def _embedder(setup: Setup) -> str:
    fingerprint = setup.retriever.get("embedder")
    if isinstance(fingerprint, Mapping):
        fingerprint = " ".join(str(fingerprint[key]) for key in ("class", "model", "model_name") if key in fingerprint)
    return str((setup.index or {}).get("embedder") or fingerprint)


def _name(setup: Setup) -> str:
    if setup.is_built_in:
        return f"the built-in {setup.retriever['search']} index"
    return str(setup.retriever.get("function") or setup.retriever.get("class") or "your own")
