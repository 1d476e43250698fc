"""A retrieval context in the filter language of Qdrant, Azure AI Search, LlamaIndex or Haystack."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from recap_audit.retrievers.context import Context, clauses, conditions, predicate, refusal

_Leaf = Callable[[str, str, Any], Any]  # a field, an operator such as "$gte", and a value
_Group = Callable[[str, list[Any]], Any]  # "and" or "or", and the parts

_SIGNS = {"$eq": "==", "$ne": "!=", "$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<=", "$in": "in"}
_ODATA_SIGNS = {"$eq": "eq", "$ne": "ne", "$gt": "gt", "$gte": "ge", "$lt": "lt", "$lte": "le"}
_ODATA_FIELD = re.compile(r"[A-Za-z]\w*(/\w+)*")


def qdrant_filter(own: Any, context: Context, metadata_key: str) -> Any:
    """One Filter that holds the retriever's `own` and the `context`. Fields are under `metadata_key` in the payload."""
    from qdrant_client import models

    def leaf(name: str, sign: str, value: Any) -> Any:
        key = f"{metadata_key}.{name}"
        if sign in ("$ne", "$nin"):
            return models.Filter(must_not=[leaf(name, "$eq" if sign == "$ne" else "$in", value)])
        if sign == "$in":
            return models.FieldCondition(key=key, match=models.MatchAny(any=value))
        if sign in ("$eq", "$contains") and not isinstance(value, float):
            return models.FieldCondition(key=key, match=models.MatchValue(value=value))
        bounds = {"gte": value, "lte": value} if sign in ("$eq", "$contains") else {sign[1:]: value}
        kind = models.DatetimeRange if isinstance(value, str) else models.Range
        return models.FieldCondition(key=key, range=kind(**bounds))

    def group(word: str, parts: list[Any]) -> Any:
        return models.Filter(must=parts) if word == "and" else models.Filter(should=parts)

    native, rest = _split_native(context, is_qdrant_filter)
    try:
        given = [models.Filter.model_validate(one) for one in (own, native) if one]
        return group("and", [*given, *_translated(rest, leaf, group)])
    except ValueError as error:
        raise refusal(context, "Qdrant has no such filter") from error


def is_qdrant_filter(value: Any) -> bool:
    """Whether `value` is already in Qdrant's own form, as an object or as its JSON."""
    return not isinstance(value, Mapping) or bool(value.keys() & {"must", "should", "must_not", "min_should"})


def odata_filter(own: str | None, context: Context) -> str:
    """One Azure AI Search expression that holds the retriever's `own` and the `context`."""

    def leaf(name: str, sign: str, value: Any) -> str:
        if not _ODATA_FIELD.fullmatch(name) or (sign in ("$in", "$nin") and not value):
            raise refusal(context, f"Azure AI Search can't filter on {name!r} in that way")
        if sign in ("$in", "$nin"):
            parts = [leaf(name, "$eq" if sign == "$in" else "$ne", one) for one in value]
            return group("or" if sign == "$in" else "and", parts)
        literal = "'{}'".format(value.replace("'", "''")) if isinstance(value, str) else _odata_number(value, context)
        return f"{name}/any(one: one eq {literal})" if sign == "$contains" else f"{name} {_ODATA_SIGNS[sign]} {literal}"

    def group(word: str, parts: list[str]) -> str:
        return parts[0] if len(parts) == 1 else f" {word} ".join(f"({part})" for part in parts)

    native, rest = _split_native(context, lambda value: isinstance(value, str))
    given = [one for one in (own, native, rest.pop("filters", None)) if one]
    return group("and", [*given, *_translated(rest, leaf, group)])


def llamaindex_filter(own: Any, context: Context) -> Any:
    """MetadataFilters that hold the retriever's `own` and the `context`."""
    from llama_index.core.vector_stores import MetadataFilter, MetadataFilters

    def leaf(name: str, sign: str, value: Any) -> Any:
        return MetadataFilter(key=name, operator=_SIGNS.get(sign, sign[1:]), value=value)

    def group(word: str, parts: list[Any]) -> Any:
        return parts[0] if len(parts) == 1 else MetadataFilters(filters=parts, condition=word)

    # Several of its stores can't nest filters, so the list is kept flat where it can be.
    given = [] if not own else own.filters if own.condition == "and" else [own]
    return MetadataFilters(filters=[*given, *_translated(context, leaf, group)])


def haystack_filter(own: Any, context: Context) -> dict[str, Any]:
    """One Haystack filter that holds the retriever's `own` and the `context`."""

    def leaf(name: str, sign: str, value: Any) -> dict[str, Any]:
        if sign == "$contains":
            raise refusal(context, "Haystack has no operator for $contains")
        return {"field": f"meta.{name}", "operator": _SIGNS.get(sign, "not in"), "value": value}

    def group(word: str, parts: list[Any]) -> dict[str, Any]:
        return {"operator": word.upper(), "conditions": parts}

    native, rest = _split_native(context, lambda value: isinstance(value, Mapping) and "operator" in value)
    return group("and", [*filter(None, (own, native)), *_translated(rest, leaf, group)])


def _split_native(context: Context, is_native: Callable[[Any], bool]) -> tuple[Any, dict[str, Any]]:
    """The context's filter if it is in the store's own language, and what remains to translate."""
    rest = dict(context)
    return (rest.pop("filter") if "filter" in rest and is_native(rest["filter"]) else None), rest


def _translated(context: Context, leaf: _Leaf, group: _Group) -> list[Any]:
    predicate(context)  # refuses an unknown operator

    def translate(clause: Mapping[str, Any]) -> Any:
        [(name, wanted)] = clause.items()
        if name in ("$and", "$or"):
            return group(name[1:], [translate(part) for part in wanted])
        [(sign, value)] = wanted.items() if isinstance(wanted, Mapping) else [("$eq", wanted)]
        return leaf(name, sign, value)

    return [translate(clause) for clause in clauses(conditions(context))]


def _odata_number(value: Any, context: Context) -> str:
    if not isinstance(value, int | float):
        raise refusal(context, f"Azure AI Search can't compare a field with a {type(value).__name__}")
    return str(value).lower()
