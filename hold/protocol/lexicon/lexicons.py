"""A set of lexicons, and the checks made against it.

Documents are checked when they are loaded, and each schema is compiled when it is first used.
"""

import json
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, Self

from hold.protocol.lexicon.compiler import Compiler, full_name
from hold.protocol.lexicon.documents import check_document
from hold.protocol.lexicon.errors import LexiconError, expected, shown
from hold.protocol.lexicon.params import decode_params
from hold.protocol.lexicon.scalars import FORMATS, Check, Schema


class Lexicons:
    def __init__(self, documents: Iterable[dict[str, Any]]) -> None:
        self._definitions: dict[str, Schema] = {}
        ids = set()
        for document in documents:
            check_document(document)
            nsid = document["id"]
            if nsid in ids:
                raise LexiconError("is defined twice", nsid)
            ids.add(nsid)
            for name, schema in document["defs"].items():
                self._definitions[full_name(f"#{name}", nsid)] = schema
        self.ids = frozenset(ids)
        self._strict = Compiler(self._definitions, drop_nulls=False)
        self._lenient = Compiler(self._definitions, drop_nulls=True)
        self._method_checks: dict[tuple[str, str], Check] = {}

    @classmethod
    def from_directories(cls, *paths: Path | str) -> Self:
        """Every `.json` file in or below the directories."""
        return cls(_read(file) for path in paths for file in _files(Path(path)))

    @staticmethod
    @cache
    def bundled() -> "Lexicons":
        """The hold's own lexicons: inside the package when installed, else at the top of the checkout."""
        package = Path(__file__).resolve().parent
        installed = package / "schemas"
        return Lexicons.from_directories(installed if installed.is_dir() else package.parents[2] / "lexicons")

    def __contains__(self, nsid: object) -> bool:
        return nsid in self.ids

    def definition(self, nsid: str) -> Schema:
        """The lexicon's main definition."""
        schema = self._definitions.get(nsid)
        if schema is None:
            raise LexiconError(f"no loaded lexicon defines {shown(nsid)}")
        return schema

    def parse_params(self, nsid: str, pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
        """Typed and checked parameters, with their defaults. Unknown names are dropped."""
        properties = self.definition(nsid).get("parameters", {}).get("properties", {})
        values = decode_params(properties, pairs)
        _run(self._method_check(nsid, "parameters"), values, "params")
        return values

    def check_input(self, nsid: str, value: Any) -> None:
        """Also removes, in place, each null in an optional field: Go sends null for an empty list."""
        _run(self._method_check(nsid, "input"), value, "input")

    def check_output(self, nsid: str, value: Any) -> None:
        _run(self._method_check(nsid, "output"), value, "output")

    def check_record(self, nsid: str, value: Any, rkey: str | None = None) -> None:
        schema = self.definition(nsid)
        if schema["type"] != "record":
            raise LexiconError("is not a record type", nsid)
        _run(self._strict.named(nsid), value, "record")
        if value.get("$type") != nsid:
            raise LexiconError(f"must be {nsid}, not {shown(value.get('$type'))}", "record.$type")
        if rkey is not None:
            _run(lambda key: _check_record_key(schema["key"], key), rkey, "rkey")

    def check_message(self, nsid: str, type_name: str, value: Any) -> None:
        """`type_name` is the `t` of a frame's header, such as `#commit`. It must be one the stream lists."""
        references = self.definition(nsid).get("message", {}).get("schema", {}).get("refs", ())
        name = full_name(type_name, nsid)
        if not any(name == full_name(reference, nsid) for reference in references):
            raise LexiconError(f"has no message of type {shown(type_name)}", nsid)
        _run(self._strict.named(name), value, "message")

    def _method_check(self, nsid: str, part: str) -> Check:
        check = self._method_checks.get((nsid, part))
        if check is None:
            method = self.definition(nsid)
            if method["type"] not in ("query", "procedure", "subscription"):
                raise LexiconError("is not a method", nsid)
            schema = method.get(part) if part == "parameters" else method.get(part, {}).get("schema")
            compiler = self._lenient if part == "input" else self._strict
            check = _accept_anything if schema is None else compiler.compile(schema, nsid)
            self._method_checks[nsid, part] = check
        return check


def _accept_anything(value: Any) -> None:
    """The check for a part of a method that has no schema."""


def _run(check: Check, value: Any, name: str) -> None:
    try:
        check(value)
    except LexiconError as error:
        error.within(name)
        raise
    except RecursionError:
        raise LexiconError("is nested too deeply", name) from None


def _check_record_key(key_type: str, rkey: str) -> None:
    if key_type.startswith("literal:"):
        literal = key_type.removeprefix("literal:")
        if rkey != literal:
            raise expected(repr(literal), rkey)
        return
    has_format, format_name = FORMATS["record-key" if key_type == "any" else key_type]
    if not has_format(rkey):
        raise expected(format_name, rkey)


def _files(directory: Path) -> list[Path]:
    if not directory.is_dir():
        raise LexiconError("is not a directory", str(directory))
    return sorted(directory.rglob("*.json"))


def _read(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes())
    except ValueError as error:
        raise LexiconError(f"is not JSON: {error}", str(file)) from None
