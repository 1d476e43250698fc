"""What users can say about their retriever or reader, so that we need not guess it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from recap_audit.errors import SetupError


@dataclass(frozen=True)
class Declaration:
    """The arguments of `declare`, which explains them. The default declares nothing."""

    depth: str | None = None
    context: Mapping[str, str] = field(default_factory=dict)
    max_depth: int | None = None
    text_key: str | None = None
    version: str | None = None
    same_thread: bool = False

    @property
    def keywords(self) -> frozenset[str]:
        """The names under which the code takes the context's keys."""
        return frozenset(self.context.values())

    def renamed(self, context: Mapping[str, Any]) -> dict[str, Any]:
        """`context` under the names that the code uses."""
        return {self.context.get(key, key): value for key, value in context.items()}


@dataclass(frozen=True)
class Declared:
    """A retriever or reader together with its declaration."""

    target: Any
    declaration: Declaration


def declare(
    target: Any,
    *,
    depth: str | None = None,
    context: Iterable[str] | Mapping[str, str] = (),
    max_depth: int | None = None,
    text_key: str | None = None,
    version: str | int | None = None,
    same_thread: bool = False,
) -> Declared:
    """Say how a retriever is called. Pass the result wherever the retriever would go.

    Without a `version`, a run resumes only while the retriever's settings, listable documents and code stay the same.
    Code means the function and those that it calls in its module, without comments.

    Args:
        target: The retriever. A reader may be declared too; for it `context`, `version` and `same_thread` count.
        depth: The keyword or field that sets how many documents it returns, such as "page_size".
        context: The keys of a query's context that it applies when they come through `**kwargs` or
            `config["configurable"]`. A dict also renames them: {"tenant": "org_id"}.
        max_depth: The most documents that the service allows in one search.
        text_key: The field of a hit that holds its text, such as "article.body".
        version: Your name for this state of the code. A run resumes while it stays the same, however the code
            changes, so change it whenever the results would.
        same_thread: Search only on the thread that creates the Auditor, one search at a time and with no timeout.
    """
    if max_depth is not None and max_depth < 1:
        raise SetupError(f"max_depth is {max_depth}; it must be 1 or more.")
    keys = [context] if isinstance(context, str) else context
    names = dict(keys) if isinstance(keys, Mapping) else {key: key for key in keys}
    named_version = None if version is None else str(version)
    return Declared(split(target)[0], Declaration(depth, names, max_depth, text_key, named_version, same_thread))


def split(given: Any) -> tuple[Any, Declaration]:
    """The retriever or reader in `given`, and what was declared about it."""
    return (given.target, given.declaration) if isinstance(given, Declared) else (given, Declaration())
