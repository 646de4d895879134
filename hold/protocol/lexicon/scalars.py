"""Checks for the Lexicon types that hold no other schema. Each builder turns a schema into a closure."""

import math
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from itertools import islice
from types import MappingProxyType
from typing import Any, TypeVar

from hold.base.did import is_did
from hold.protocol.lexicon.errors import LexiconError, expected
from hold.protocol.repo import cbor, syntax
from hold.protocol.repo.errors import RepoError

Schema = dict[str, Any]
Check = Callable[[Any], None]
_Parsed = TypeVar("_Parsed")

FORMATS: Mapping[str, tuple[Callable[[str], bool], str]] = MappingProxyType(
    {
        "at-identifier": (syntax.is_at_identifier, "a DID or a handle"),
        "at-uri": (syntax.is_at_uri, "an AT-URI"),
        "cid": (syntax.is_cid, "a CID"),
        "datetime": (syntax.is_datetime, "a date and time such as 2026-01-31T12:00:00Z"),
        "did": (is_did, "a DID"),
        "handle": (syntax.is_handle, "a handle"),
        "language": (syntax.is_language, "a language tag"),
        "nsid": (syntax.is_nsid, "an NSID"),
        "record-key": (syntax.is_record_key, "a record key"),
        "tid": (syntax.is_tid, "a TID"),
        "uri": (syntax.is_uri, "a URI"),
    }
)


def length_limits(schema: Schema) -> tuple[int, float]:
    return schema.get("minLength", 0), schema.get("maxLength", math.inf)


def length_error(length: int, least: int, most: float, unit: str) -> LexiconError:
    bound = f"at least {least}" if length < least else f"at most {most}"
    return LexiconError(f"must have {bound} {unit}, not {length}")


def _null(schema: Schema) -> Check:
    def check(value: Any) -> None:
        if value is not None:
            raise expected("null", value)

    return check


def _boolean(schema: Schema) -> Check:
    def check(value: Any) -> None:
        if type(value) is not bool:
            raise expected("true or false", value)

    return _with_choices(schema, check)


def _integer(schema: Schema) -> Check:
    least = max(schema.get("minimum", -math.inf), -cbor.MAX_INTEGER)
    most = min(schema.get("maximum", math.inf), cbor.MAX_INTEGER)

    def check(value: Any) -> None:
        if type(value) is not int:
            raise expected("an integer", value)
        if not least <= value <= most:
            raise expected(f"at least {least}" if value < least else f"at most {most}", value)

    return _with_choices(schema, check)


def _string(schema: Schema) -> Check:
    least, most = length_limits(schema)
    has_format, format_name = FORMATS[schema["format"]] if "format" in schema else (None, "")
    check_graphemes = _graphemes(schema) if "minGraphemes" in schema or "maxGraphemes" in schema else None
    # The last valid value is not checked again, because the records of one push repeat the same URI, DID and time.
    last_passed = object()

    def check(value: Any) -> None:
        nonlocal last_passed
        if value == last_passed:
            return
        if not isinstance(value, str):
            raise expected("a string", value)
        length = len(value) if value.isascii() and "\0" not in value else _utf8_length(value)
        if not least <= length <= most:
            raise length_error(length, least, most, "bytes")
        if has_format is not None and not has_format(value):
            raise expected(format_name, value)
        if check_graphemes is not None:
            check_graphemes(value)
        last_passed = value

    return _with_choices(schema, check)


def _utf8_length(text: str) -> int:
    """The length in bytes. Refuses NUL and lone surrogates, which a database or an encoder would fail on later."""
    if "\0" in text:
        raise LexiconError("must not contain a NUL character")
    try:
        return len(text.encode())
    except UnicodeEncodeError:
        raise LexiconError("must not contain a lone surrogate") from None


def _graphemes(schema: Schema) -> Check:
    import regex  # Slow to import, and few schemas count graphemes.

    grapheme = regex.compile(r"\X")
    least, most = schema.get("minGraphemes", 0), schema.get("maxGraphemes")

    def check(value: str) -> None:
        count = sum(1 for _ in islice(grapheme.finditer(value), least if most is None else most + 1))
        if count < least:
            raise length_error(count, least, math.inf, "graphemes")
        if most is not None and count > most:
            raise LexiconError(f"must have at most {most} graphemes")

    return check


def _with_choices(schema: Schema, check_type: Check) -> Check:
    choices = [schema["const"]] if "const" in schema else schema.get("enum")
    if choices is None:
        return check_type

    def check(value: Any) -> None:
        check_type(value)
        if value not in choices:
            raise expected(" or ".join(map(repr, choices)), value)

    return check


def _parsed(parse: Callable[[Any], _Parsed], value: Any, what: str) -> _Parsed:
    try:
        return parse(value)
    except RepoError as error:
        raise LexiconError(f"must be {what}: {error}") from None


def _bytes(schema: Schema) -> Check:
    least, most = length_limits(schema)

    def check(value: Any) -> None:
        length = len(_parsed(cbor.parse_bytes, value, "bytes"))
        if not least <= length <= most:
            raise length_error(length, least, most, "bytes")

    return check


def _link(schema: Schema) -> Check:
    def check(value: Any) -> None:
        _parsed(cbor.parse_link, value, "a link")

    return check


def _blob(schema: Schema) -> Check:
    most, accepted = schema.get("maxSize", math.inf), schema.get("accept", ["*"])

    def check(value: Any) -> None:
        _parsed(cbor.check_blob, value, "a blob")
        _check_nested_text(value)
        if value["size"] > most:
            raise length_error(value["size"], 0, most, "bytes")
        if not any(fnmatchcase(value["mimeType"], pattern) for pattern in accepted):
            raise expected(f"of type {' or '.join(accepted)}", value["mimeType"])

    return check


def _unknown(schema: Schema) -> Check:
    def check(value: Any) -> None:
        _parsed(cbor.from_json, value, "an object of ATProto data")
        if value.get("$type") == "blob":
            raise LexiconError("must be an object, not a blob")
        _check_nested_text(value)

    return check


def _check_nested_text(value: Any) -> None:
    if isinstance(value, str):
        _utf8_length(value)
    elif isinstance(value, dict | list):
        for item in (*value, *value.values()) if isinstance(value, dict) else value:
            _check_nested_text(item)


SCALARS: Mapping[str, Callable[[Schema], Check]] = MappingProxyType(
    {
        "blob": _blob,
        "boolean": _boolean,
        "bytes": _bytes,
        "cid-link": _link,
        "integer": _integer,
        "null": _null,
        "string": _string,
        "unknown": _unknown,
    }
)
