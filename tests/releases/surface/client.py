"""The names that `hold.client` exports, with their members and parameters."""

import dataclasses
import inspect

import hold.client

_OWN_DUNDERS = ("__init__", "__aenter__", "__aexit__")


def client_lines():
    exports = {name: getattr(hold.client, name) for name in hold.client.__all__}
    classes = {name: export for name, export in exports.items() if inspect.isclass(export)}
    for name, export in exports.items():
        yield f"client {name}"
        if inspect.isfunction(export):
            yield from _function_lines(f"client {name}", export)
    for name, cls in classes.items():
        yield from _class_lines(f"client {name}", cls)
        yield from (f"client {name} is a {base}" for base in classes if classes[base] in cls.__mro__[1:])
    # These are set by __init__, so only an instance shows them.
    yield from (f"client XrpcError.{name}" for name in vars(hold.client.XrpcError(400, "Name", "message")))


def _class_lines(place, cls):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    for name in (*(field.name for field in fields), *getattr(cls, "model_fields", ())):
        yield f"{place}.{name}"
    own = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    for name in own:
        if name in _OWN_DUNDERS or not name.startswith(("_", "model_")):  # pydantic adds the latter
            member = getattr(cls, name)
            if not inspect.isroutine(member):
                yield f"{place}.{name}"
            elif _is_ours(member):
                yield from _function_lines(f"{place}.{name}", member)


def _is_ours(thing):
    return thing.__module__.partition(".")[0] == "hold"


def _function_lines(place, function):
    yield place
    if inspect.isasyncgenfunction(function):
        yield f"{place} is an asynchronous iterator"
    else:
        yield f"{place} is {'awaited' if inspect.iscoroutinefunction(function) else 'called'}"
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, each in enumerate(parameters, start=1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        if each.kind != each.POSITIONAL_ONLY:
            yield f"{place} takes {each.name}="
        if each.kind != each.KEYWORD_ONLY:
            yield f"{place} takes {each.name} at position {position}"
        if each.default is each.empty:
            yield f"{place} requires {each.name}"
