"""Finding the keys, their types and their variables' names by inspecting the models. No setting is named here."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel

from hold.settings.yamlfile import Key

ANY_NAME = "*"  # in a key, stands for the name of a map's entry


def bare(annotation: Any) -> Any:
    """The type without its validators and without `| None`."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return bare(arguments[0])
    if origin in (Union, UnionType):
        choices = [choice for choice in arguments if choice is not NoneType]
        return bare(choices[0]) if len(choices) == 1 else annotation
    return annotation


def fields_of(kind: Any) -> dict[str, Any] | None:
    """Each field's type, if `kind` is a model."""
    if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel):
        return {name: bare(field.annotation) for name, field in kind.model_fields.items()}
    return None


def entry_of(kind: Any) -> Any:
    """The type of the entries, if `kind` is a map."""
    return bare(get_args(kind)[1]) if get_origin(kind) in (dict, Mapping) else None


def item_of(kind: Any) -> Any:
    """The type of the items, if `kind` is a list."""
    return bare(get_args(kind)[0]) if get_origin(kind) is tuple else None


def all_keys(kind: Any, prefix: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Every key that can be given a value by itself, with its type."""
    fields = fields_of(kind)
    if fields is None:
        yield prefix, kind
    for name, inner in (fields or {}).items():
        yield from all_keys(inner, (*prefix, name))
    if entry := entry_of(kind):
        yield from all_keys(entry, (*prefix, ANY_NAME))


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def variable_for(key: Key) -> str:
    return "_".join(map(str, ("HOLD", *key))).upper()


def nearest(word: str, choices: Iterable[str]) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word.lower()[:100], by_lower_case, n=1, cutoff=0.7)
    return by_lower_case[matches[0]] if matches else None
