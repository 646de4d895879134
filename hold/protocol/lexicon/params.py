"""From a query string's text to typed values. An empty value counts as absent, as on the reference PDS."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from hold.protocol.lexicon.errors import LexiconError
from hold.protocol.lexicon.scalars import Schema

_INTEGER = re.compile(r"-?[0-9]{1,30}")


def decode_params(properties: Mapping[str, Schema], pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """A value that cannot be converted stays text, so that the schema's check refuses it and names the parameter."""
    values: dict[str, Any] = {}
    for name, text in pairs:
        schema = properties.get(name)
        if schema is None or not text:
            continue
        if schema["type"] == "array":
            values.setdefault(name, []).append(_typed(text, schema["items"]["type"]))
        elif name in values:
            raise LexiconError("must be given only once", f"params.{name}")
        else:
            values[name] = _typed(text, schema["type"])
    for name, schema in properties.items():
        if "default" in schema:
            values.setdefault(name, schema["default"])
    return values


def _typed(text: str, kind: str) -> str | int | bool:
    if kind == "integer" and _INTEGER.fullmatch(text):
        return int(text)
    if kind == "boolean" and text in ("true", "false"):
        return text == "true"
    return text
