"""Checks that a document is a well-formed lexicon, so that compiling it later cannot fail on its shape."""

from collections.abc import Collection
from typing import Any

from hold.protocol.lexicon.errors import LexiconError, shown
from hold.protocol.lexicon.scalars import FORMATS, SCALARS, Schema
from hold.protocol.repo.syntax import is_nsid, is_record_key

_PRIMARY = frozenset({"record", "query", "procedure", "subscription", "permission-set"})
_FIELD = frozenset({*SCALARS, "array", "object", "ref", "union"})
_NAMED = _FIELD - {"ref", "union", "unknown", "null"} | {"token"}
_PARAMETER = frozenset({"boolean", "integer", "string"})
_BODY = frozenset({"object", "ref", "union"})

_NUMBERS = ("minimum", "maximum", "minLength", "maxLength", "minGraphemes", "maxGraphemes", "maxSize")
_TEXT_LISTS = ("required", "nullable", "knownValues", "accept", "refs")


def check_document(document: Any) -> None:
    _require(isinstance(document, dict), "a lexicon", "must be an object")
    nsid = document.get("id")
    _require(isinstance(nsid, str) and is_nsid(nsid), "a lexicon's id", f"must be an NSID, not {shown(nsid)}")
    version = document.get("lexicon")
    _require(type(version) is int and version == 1, f"{nsid}.lexicon", "must be 1")
    _require(isinstance(document.get("defs"), dict), f"{nsid}.defs", "must be an object")
    for name, schema in document["defs"].items():
        _check_schema(schema, f"{nsid}#{name}", _NAMED | _PRIMARY if name == "main" else _NAMED)


def _require(holds: bool, path: str, cause: str) -> None:
    if not holds:
        raise LexiconError(cause, path)


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and all(type(item) is kind for item in value)


def _check_schema(schema: Any, path: str, allowed: Collection[str]) -> None:
    _require(isinstance(schema, dict), path, "must be an object")
    kind = schema.get("type")
    if not isinstance(kind, str) or kind not in allowed:
        raise LexiconError(f"must be one of {', '.join(sorted(allowed))}, not {shown(kind)}", f"{path}.type")
    _check_constraints(schema, path)
    match kind:
        case "object" | "params":
            _check_properties(schema, path)
        case "array":
            _check_schema(schema.get("items"), f"{path}.items", _FIELD)
        case "ref":
            _require(_is_reference(schema.get("ref")), f"{path}.ref", "must name a definition")
        case "union":
            is_valid = "refs" in schema and all(map(_is_reference, schema["refs"]))
            _require(is_valid, f"{path}.refs", "must list definitions")
        case "record":
            _require(_is_key_type(schema.get("key")), f"{path}.key", "must be tid, nsid, any or literal:KEY")
            _check_schema(schema.get("record"), f"{path}.record", {"object"})
        case "query" | "procedure" | "subscription":
            _check_method(schema, path)
        case "permission-set":
            _require(_is_list_of(schema.get("permissions"), dict), f"{path}.permissions", "must list objects")


def _check_constraints(schema: Schema, path: str) -> None:
    value_type = {"boolean": bool, "integer": int}.get(schema["type"], str)
    for name, value in schema.items():
        where = f"{path}.{name}"
        if name in _NUMBERS:
            _require(type(value) is int, where, "must be an integer")
        elif name in _TEXT_LISTS:
            _require(_is_list_of(value, str), where, "must list strings")
        elif name in ("const", "default"):
            _require(type(value) is value_type, where, "must be of the field's own type")
        elif name == "enum":
            _require(_is_list_of(value, value_type), where, "must list values of the field's own type")
        elif name == "format":
            _require(isinstance(value, str) and value in FORMATS, where, "is not a known format")


def _check_properties(schema: Schema, path: str) -> None:
    properties = schema.get("properties")
    _require(isinstance(properties, dict), f"{path}.properties", "must be an object")
    is_params = schema["type"] == "params"
    for name, field in schema["properties"].items():
        _check_schema(field, f"{path}.{name}", _PARAMETER | {"array"} if is_params else _FIELD)
        if is_params and field["type"] == "array":
            _check_schema(field["items"], f"{path}.{name}.items", _PARAMETER)
    for name in schema.get("required", ()):
        _require(name in schema["properties"], f"{path}.{name}", "is required but not defined")


def _check_method(schema: Schema, path: str) -> None:
    if "parameters" in schema:
        _check_schema(schema["parameters"], f"{path}.parameters", {"params"})
    for part in ("input", "output", "message"):
        if part not in schema:
            continue
        body, where = schema[part], f"{path}.{part}"
        _require(isinstance(body, dict), where, "must be an object")
        if part == "message":
            _check_schema(body.get("schema"), f"{where}.schema", {"union"})
            continue
        _require(isinstance(body.get("encoding"), str), f"{where}.encoding", "must be a media type")
        if "schema" in body:
            _check_schema(body["schema"], f"{where}.schema", _BODY)


def _is_reference(value: Any) -> bool:
    if not isinstance(value, str):
        return False
    nsid, mark, name = value.partition("#")
    return bool(name) and (not nsid or is_nsid(nsid)) if mark else is_nsid(nsid)


def _is_key_type(value: Any) -> bool:
    if isinstance(value, str) and value.startswith("literal:"):
        return is_record_key(value.removeprefix("literal:"))
    return value in ("tid", "nsid", "any")
