"""Searching as deep as a service allows, when it rejects the depth that we ask for."""

import logging
import threading
from collections.abc import Callable
from typing import TypeVar

from recap_audit.errors import StepFailed
from recap_audit.retrievers.retries import is_transient

R = TypeVar("R")


class DepthLimit:
    """The deepest search that a retriever accepts. It is found by bisection, once, after the first rejection.

    Args:
        declared: The limit that the user named, if any.
    """

    def __init__(self, declared: int | None = None) -> None:
        self.limit = declared
        self._accepted = 0
        self._lock = threading.RLock()

    def search(self, search: Callable[[int], R], depth: int) -> R:
        """The result of `search` at `depth`, or at the limit if that is lower. Raises StepFailed."""
        depth = min(depth, self.limit or depth)
        try:
            result = search(depth)
        except StepFailed as failure:
            if depth <= max(1, self._accepted) or not _may_be_rejection(failure):
                raise
            with self._lock:
                known = self.limit is not None and self.limit < depth
                return self.search(search, depth) if known else self._bisect(search, depth)
        self._accepted = max(self._accepted, depth)
        return result

    def _bisect(self, search: Callable[[int], R], depth: int) -> R:
        accepted, rejected = max(1, self._accepted), depth + 1  # `depth` gets a second chance, as it may be a fluke
        result = search(accepted)  # if this fails too, the depth was not the cause
        while rejected - accepted > 1:
            middle = (accepted + rejected) // 2
            try:
                result, accepted = search(middle), middle
            except StepFailed as failure:
                if not _may_be_rejection(failure):
                    raise
                rejected = middle
        self._accepted = max(self._accepted, accepted)
        if accepted < depth:
            self.limit = accepted
            logging.getLogger(__name__).warning(
                "The retriever rejected a search for %d documents, so searches stop at its limit of %d.",
                depth,
                accepted,
            )
        return result


def _may_be_rejection(failure: StepFailed) -> bool:
    return failure.__cause__ is not None and not is_transient(failure.__cause__)
