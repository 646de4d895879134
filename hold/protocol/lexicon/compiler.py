"""Turns schemas into closures that check ATProto JSON.

Fields that a schema does not name are ignored. A reference is followed when a value first reaches it, so
schemas may be recursive, and may name lexicons that are not loaded.
"""

from collections.abc import Mapping
from typing import Any

from hold.protocol.lexicon.errors import LexiconError, expected
from hold.protocol.lexicon.scalars import SCALARS, Check, Schema, length_error, length_limits


def full_name(reference: str, nsid: str) -> str:
    """The name as `$type` spells it: in the lexicon `a.b.c`, `#x` is `a.b.c#x` and `#main` is `a.b.c`."""
    return (nsid + reference if reference.startswith("#") else reference).removesuffix("#main")


class Compiler:
    """With `drop_nulls`, null in an optional field that is not nullable is removed instead of refused."""

    def __init__(self, definitions: Mapping[str, Schema], *, drop_nulls: bool) -> None:
        self._definitions = definitions
        self._drop_nulls = drop_nulls
        self._named: dict[str, Check] = {}

    def compile(self, schema: Schema, nsid: str) -> Check:
        match schema["type"]:
            case "object" | "params":
                return self._object(schema, nsid)
            case "record":
                return self._object(schema["record"], nsid)
            case "array":
                return self._array(schema, nsid)
            case "union":
                return self._union(schema, nsid)
            case "ref":
                name = full_name(schema["ref"], nsid)
                return lambda value: self.named(name)(value)
            case kind if kind in SCALARS:
                return SCALARS[kind](schema)
            case kind:
                raise LexiconError(f"refers to the {kind} {nsid}, which describes no value")

    def named(self, name: str) -> Check:
        check = self._named.get(name)
        if check is None:
            schema = self._definitions.get(name)
            if schema is None:
                raise LexiconError(f"refers to {name}, which no loaded lexicon defines")
            if schema["type"] == "token":
                schema = {"type": "string", "const": name}
            check = self._named[name] = self.compile(schema, name.partition("#")[0])
        return check

    def _object(self, schema: Schema, nsid: str) -> Check:
        required, nullable = tuple(schema.get("required", ())), frozenset(schema.get("nullable", ()))
        fields = tuple((name, self.compile(field, nsid)) for name, field in schema["properties"].items())
        droppable = schema["properties"].keys() - required - nullable if self._drop_nulls else set()

        def check(value: Any) -> None:
            if not isinstance(value, dict):
                raise expected("an object", value)
            for name in required:
                if name not in value:
                    raise LexiconError("is required", f".{name}")
            try:
                for name, check_field in fields:
                    if name not in value:
                        continue
                    item = value[name]
                    if item is None and name in droppable:
                        del value[name]
                    elif item is not None or name not in nullable:
                        check_field(item)
            except LexiconError as error:
                error.within(f".{name}")
                raise

        return check

    def _array(self, schema: Schema, nsid: str) -> Check:
        least, most = length_limits(schema)
        check_item = self.compile(schema["items"], nsid)

        def check(value: Any) -> None:
            if not isinstance(value, list):
                raise expected("an array", value)
            if not least <= len(value) <= most:
                raise length_error(len(value), least, most, "items")
            for index, item in enumerate(value):
                try:
                    check_item(item)
                except LexiconError as error:
                    error.within(f"[{index}]")
                    raise

        return check

    def _union(self, schema: Schema, nsid: str) -> Check:
        members = [full_name(reference, nsid) for reference in schema["refs"]]
        closed = schema.get("closed", False)

        def check(value: Any) -> None:
            if not isinstance(value, dict):
                raise expected("an object", value)
            name = value.get("$type")
            if not isinstance(name, str) or not name:
                raise LexiconError("is required, as a string", ".$type")
            name = name.removesuffix("#main")
            if name in members:
                self.named(name)(value)
            elif closed:
                raise expected(f"of type {' or '.join(members)}", name)

        return check
