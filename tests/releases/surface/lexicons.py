"""Lexicons: their definitions, fields, types, values and errors."""

import json

from tests.support.needs import ROOT


def lexicon_lines():
    definitions = {}
    for file in (ROOT / "lexicons").rglob("*.json"):
        document = json.loads(file.read_text())
        for name, definition in document["defs"].items():
            definitions[_full_name(f"#{name}", document["id"])] = definition
    sent = _reached_from(("parameters", "input", "record"), definitions)
    received = _reached_from(("output", "record"), definitions)
    for name, definition in definitions.items():
        place = f"lexicon {name}"
        yield from _schema_lines(place, definition, name, sent=name in sent, received=name in received)
        yield from (f"{place} error {error['name']}" for error in definition.get("errors", ()))
        if definition["type"] in ("query", "procedure"):
            # Listed even if absent, so that a method's first required input counts as a new demand.
            yield from (f"{place} parameters", f"{place} input")
        for part in ("parameters", "input", "output", "record"):
            body = definition.get(part, {})
            if "encoding" in body:
                yield f"{place} {part} encoding {body['encoding']}"
            if "type" in (schema := body.get("schema", body)):
                directions = {"sent": part != "output", "received": part in ("output", "record")}
                yield from _schema_lines(f"{place} {part}", schema, name, **directions)


def _schema_lines(place, schema, owner, *, sent, received):
    targets = [_full_name(reference, owner) for reference in _own_references(schema)]
    yield place
    for kind in targets or [" ".join(schema[key] for key in ("type", "format") if key in schema)]:
        yield f"{place}: {kind}"
    for value in (*schema.get("enum", ()), *schema.get("knownValues", ())):
        yield f"{place} = {value}"
    for field in schema.get("required", ()):
        if sent:
            yield f"{place} requires {field}"
        if received:
            yield f"{place} always has {field}"
    inner = {f"{place}.{field}": each for field, each in schema.get("properties", {}).items()}
    if "items" in schema:
        inner[f"{place}[]"] = schema["items"]
    for inner_place, each in inner.items():
        for line in _schema_lines(inner_place, each, owner, sent=sent, received=received):
            if line != inner_place or "properties" in each:  # a plain field's typed line is enough
                yield line


def _full_name(reference, owner):
    document = owner.partition("#")[0] if reference.startswith("#") else ""
    return (document + reference).removesuffix("#main")


def _own_references(schema):
    return {"ref": [schema.get("ref")], "union": schema.get("refs")}.get(schema.get("type"), [])


def _all_references(node):
    if isinstance(node, dict):
        if isinstance(node.get("type"), str):
            yield from _own_references(node)
        for inner in node.values():
            yield from _all_references(inner)


def _reached_from(parts, definitions):
    """The names of the definitions that these parts of any method or record refer to, however indirectly."""
    reached = set()
    waiting = [(name, definition.get(part)) for name, definition in definitions.items() for part in parts]
    while waiting:
        owner, node = waiting.pop()
        for name in {_full_name(reference, owner) for reference in _all_references(node)} - reached:
            reached.add(name)
            waiting.append((name, definitions.get(name)))
    return reached
