"""A retrieval context as a metadata filter: joining filters, and testing metadata against one."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from recap_audit.errors import SetupError

Context = Mapping[str, Any]
_COLLECTIONS = (list, tuple, set, frozenset)
_ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_OPERATORS = {"$and", "$or", "$eq", "$ne", "$in", "$nin", "$contains", *_ORDERS}


def cleaned(context: Any) -> dict[str, Any]:
    """The keys that ask for something."""
    if context is None:
        return {}
    if not isinstance(context, Mapping):
        raise SetupError(f'A context is a dict such as {{"tenant": "a"}}, not {type(context).__name__}.')
    _check_groups(context.get("filter"))
    if blank := [key for key, value in context.items() if key != "filter" and (value is None or value == "")]:
        raise SetupError(f"The context's {blank[0]} is blank. Give it a value, or leave it out to search without it.")
    return {key: value for key, value in context.items() if key != "filter" or value}


def _check_groups(where: Any) -> None:
    for name in ("$and", "$or") if isinstance(where, Mapping) else ():
        parts = where.get(name, [{}])
        if not (isinstance(parts, list) and parts and all(isinstance(part, Mapping) for part in parts)):
            raise SetupError(f'In a filter, {name} takes a list of filters, such as [{{"year": 2024}}].')
        for part in filter(None, parts):
            _check_groups(part)


def refusal(keys: Iterable[str], why: str, advice: str = "") -> SetupError:
    """The error for context `keys` that can't be applied. `why` gives the cause, and `advice` another way out."""
    keys = sorted(keys)
    return SetupError(
        f"The context ({', '.join(keys)}) can't be applied: {why}. Probes without it could read documents that "
        f"the query may not see. Wrap your search in a function that takes it, such as "
        f"search(query, k, {', '.join(keys)}), or take it out of the queries. {advice}".rstrip()
    )


def conditions(context: Context) -> list[Any]:
    """The context as filters that must all hold. A key other than "filter" names a metadata field."""
    return [value if key == "filter" else {key: value} for key, value in context.items()]


def clauses(filters: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The same filters with one field and one operator each, which every `$and` dialect accepts."""
    found: list[dict[str, Any]] = []
    for name, wanted in (pair for one in filters for pair in one.items()):
        if name == "$and":
            found += clauses(wanted)
        elif name == "$or":
            options = [all_of(clauses([option])) for option in wanted]
            found.append(options[0] if len(options) == 1 else {"$or": options})
        elif isinstance(wanted, Mapping):
            found += [{name: {sign: value}} for sign, value in wanted.items()]
        else:
            found.append({name: {"$in": list(wanted)} if isinstance(wanted, _COLLECTIONS) else wanted})
    return found


def all_of(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """One filter that holds all of `parts`."""
    return parts[0] if len(parts) == 1 else {"$and": parts}


def merged(own: Any, context: Context, holder: str) -> Any:
    """One filter for code whose dialect we don't know. Only dicts that don't disagree on a field can be joined."""
    filters = [one for one in (own, *conditions(context)) if one]
    if len(filters) == 1:
        return filters[0]
    joined: dict[str, Any] = {}
    for one in filters:
        if not isinstance(one, Mapping) or any(joined.get(name, value) != value for name, value in one.items()):
            raise refusal(context, f"we don't know how {holder} would join it with its own filter")
        joined.update(one)
    return joined


def fields(filters: Iterable[Any]) -> Iterator[str]:
    """The metadata fields that the filters name."""
    for name, wanted in (pair for one in filters if isinstance(one, Mapping) for pair in one.items()):
        yield from fields(wanted) if name in ("$and", "$or") else [name]


def predicate(context: Context) -> Callable[[Mapping[str, Any]], bool]:
    """A test of metadata, for where we do the filtering. A document that lacks a field is left out."""
    filters = conditions(context)
    if not all(isinstance(one, Mapping) for one in filters):
        raise refusal(["filter"], 'this retriever needs the filter as a dict, such as {"year": 2024}')
    if unknown := set(_signs(filters)) - _OPERATORS:
        raise refusal(context, f"{min(unknown)} is not one of {', '.join(sorted(_OPERATORS))}")
    return lambda metadata: all(_holds(one, metadata) for one in filters)


def contradicts(metadata: Mapping[str, Any], context: Context) -> bool:
    """Whether the metadata plainly breaks the context. A missing field or a foreign dialect proves nothing."""
    return any(isinstance(one, Mapping) and _holds(one, metadata) is False for one in conditions(context))


def _signs(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield from (name for name in value if str(name).startswith("$"))
        value = list(value.values())
    if isinstance(value, list):
        for part in value:
            yield from _signs(part)


def _holds(where: Mapping[str, Any], metadata: Mapping[str, Any]) -> bool | None:
    """True, False, or None for "can't tell"."""
    answers: list[bool | None] = []
    for name, wanted in where.items():
        if name == "$and":
            answers += [_holds(part, metadata) for part in wanted]
        elif name == "$or":
            options = [_holds(part, metadata) for part in wanted]
            answers.append(True if True in options else None if None in options else False)
        else:
            tests = wanted if isinstance(wanted, Mapping) else {"$eq": wanted}
            answers += [_compare(metadata.get(name), sign, value) for sign, value in tests.items()]
    return False if False in answers else None if None in answers else True


def _compare(value: Any, sign: str, wanted: Any) -> bool | None:
    if sign in ("$ne", "$nin"):
        return not _compare(value, "$eq", wanted)
    if value is None:
        return None
    if sign in ("$eq", "$in", "$contains"):
        # A log kept as CSV gives 7 as "7".
        return any(one == other or str(one) == str(other) for one in _listed(value) for other in _listed(wanted))
    try:
        return bool(_ORDERS[sign](value, wanted))
    except (KeyError, TypeError):
        return None


def _listed(value: Any) -> Iterable[Any]:
    return value if isinstance(value, _COLLECTIONS) else [value]
