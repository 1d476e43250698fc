"""BM25, by bm25s; and LangChain's stock BM25Retriever, for comparing with what applications deploy."""

import logging
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from langchain_core.retrievers import BaseRetriever

from recap_audit.retrievers.documents import to_document
from recap_audit.retrievers.fingerprints import digest
from recap_audit.retrievers.index.folders import ensure_built, file_hashes, progress_bar
from recap_audit.retrievers.index.passages import PassageFile, searched_text
from recap_audit.retrievers.index.ranking import Ranker, Rows, best
from recap_audit.text import tokens

_CJK_RUN = re.compile(f"[{tokens.CJK}]{{2,}}")


def search_terms(text: str) -> list[str]:
    """Chinese, Japanese and Korean give single characters as well as pairs, since many words are one character."""
    found = tokens.terms(text)
    return found if text.isascii() else [*found, *"".join(_CJK_RUN.findall(tokens.fold(text)))]


def keyword_ranker(passages: PassageFile, folder: Path, progress: bool) -> Ranker:
    """Ranks `passages` by BM25, with an index under `folder`. `progress` shows a bar while it is built."""
    # Queries must be cut into terms as the documents were, so other code means another index.
    version = digest(file_hashes([Path(tokens.__file__), Path(__file__)]))
    scorer = bm25_class().load(
        ensure_built(folder / f"bm25-{version}", lambda draft: _build(passages, draft, progress))
    )
    vocabulary = scorer.vocab_dict

    def rank(query: str, k: int) -> Rows:
        ids = [vocabulary[term] for term in search_terms(query) if term in vocabulary]
        return best(scorer.get_scores_from_ids(ids), k, above=0) if ids else np.empty(0, dtype=np.int64)

    return rank


def _build(passages: PassageFile, folder: Path, progress: bool) -> None:
    vocabulary = {"": 0}  # bm25s needs a term even if the corpus has only stop words
    documents = []
    with progress_bar("Indexing words", len(passages), progress) as advance:
        for passage in passages:
            documents.append(
                [vocabulary.setdefault(term, len(vocabulary)) for term in search_terms(searched_text(passage))]
            )
            advance(1)
        documents[0] = documents[0] or [0]
        scorer = bm25_class()()
        scorer.index((documents, vocabulary), show_progress=False)
        scorer.save(folder, show_progress=False)


def bm25_class() -> Any:
    """The scorer of bm25s, imported without changing the host application's logging."""
    logger, first = logging.getLogger("bm25s"), "bm25s" not in sys.modules
    level = logger.level
    import bm25s

    if first:  # importing it switches its debug messages on, and they would reach the host application's log
        logger.setLevel(level)
    return bm25s.BM25


def stock_bm25(passages: PassageFile, k: int) -> BaseRetriever:
    """As shipped: it splits at white space, minds case, and pads with documents that match nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from langchain_community.retrievers import BM25Retriever

    retriever = BM25Retriever.from_texts([searched_text(passage) for passage in passages], k=k)
    retriever.docs = [to_document(passage) for passage in passages]
    return retriever
