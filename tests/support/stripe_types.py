"""Checks requests and answers against the types of Stripe's SDK, which Stripe generates from its OpenAPI description.

The SDK lets every enum be any text as well, so that it survives new values. Here only the named values pass.
"""

import re
import sys
from functools import cache
from importlib import import_module
from types import NoneType, UnionType
from typing import Any, ForwardRef, Literal, NotRequired, Union, get_args, get_origin

import stripe as sdk
from stripe._object_classes import OBJECT_CLASSES
from typing_extensions import is_typeddict

_TEXT_OF = {str: r"(?s).*", int: r"-?\d+", bool: "true|false"}


def request_faults(kind, action, params):
    """What is wrong with a request such as ("checkout.session", "create"). Its values are a form's texts."""
    *package, name = kind.split(".")
    module = import_module(".".join(["stripe.params", *package, f"_{name}_{action}_params"]))
    return _param_faults(params, getattr(module, f"{name.title()}{action.title()}Params"), module, "")


def answer_faults(answer):
    """What is wrong with an object or a list. The stand-in may leave fields out, since the hold reads few."""
    if answer["object"] == "list":
        return [fault for each in answer["data"] for fault in answer_faults(each)]
    kind = _class_named(answer["object"])
    return _field_faults(answer, kind, kind.__name__)


def _param_faults(value, hint, module, path):
    choices = _choices(hint, module)
    if len(choices) > 1:
        return min((_param_faults(value, each, module, path) for each in choices), key=len)
    [hint] = choices
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        return [] if value in arguments else [f"{path}: {value!r} is not one of its values"]
    if hint in _TEXT_OF:
        fits = isinstance(value, str) and re.fullmatch(_TEXT_OF[hint], value)
        return [] if fits else [f"{path}: {value!r} is not {hint.__name__}"]
    if not isinstance(value, dict) or (origin is list and list(value) != list(map(str, range(len(value))))):
        return [f"{path}: has the wrong shape"]
    faults = []
    if is_typeddict(hint):
        # The options are arguments of the SDK's methods, and are never sent as parameters.
        hints = {
            name: each
            for name, each in hint.__annotations__.items()
            if name not in sdk.RequestOptions.__annotations__
        }
        required = {name for name, each in hints.items() if get_origin(each) is not NotRequired}
        faults += [f"{path}[{name}]: is required" for name in sorted(required - value.keys())]
        faults += [f"{path}[{name}]: is unknown" for name in sorted(value.keys() - hints.keys())]
    else:
        hints = dict.fromkeys(value, arguments[-1])
    for name in value.keys() & hints.keys():
        faults += _param_faults(value[name], hints[name], module, f"{path}[{name}]")
    return faults


def _field_faults(thing, kind, path):
    faults = []
    for name, value in thing.items():
        if name not in kind.__annotations__:
            faults.append(f"{path}.{name}: is unknown")
        else:
            faults += _value_faults(value, kind.__annotations__[name], kind, f"{path}.{name}")
    return faults


def _value_faults(value, hint, owner, path):
    choices = _choices(hint, sys.modules[owner.__module__])
    if len(choices) > 1:
        return min((_value_faults(value, each, owner, path) for each in choices), key=len)
    [hint] = choices
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if origin is Literal:
        return [] if value in arguments else [f"{path}: {value!r} is not one of its values"]
    if origin is sdk.ListObject and isinstance(value, dict):
        origin, value = list, value["data"]
    if origin is list and isinstance(value, list):
        return [fault for each in value for fault in _value_faults(each, arguments[0], owner, f"{path}[]")]
    if isinstance(value, dict) and (origin is dict or origin.__name__ == "UntypedStripeObject"):
        return [fault for each in value.values() for fault in _value_faults(each, arguments[-1], owner, path)]
    if isinstance(value, dict) and issubclass(origin, sdk.StripeObject):
        return _field_faults(value, origin, path)
    return [] if hint is Any or type(value) is origin else [f"{path}: {value!r} is not {origin.__name__}"]


def _choices(hint, module):
    """The types that a hint allows, with its quoted names looked up."""
    if isinstance(hint, ForwardRef):
        return _choices(hint.__forward_arg__, module)
    if isinstance(hint, str):
        return _choices(_evaluated(hint, module), module)
    if get_origin(hint) not in (Union, UnionType, NotRequired):
        return [NoneType if hint is None else hint]
    choices = [choice for each in get_args(hint) for choice in _choices(each, module)]
    # The empty text alone is no enum: it is how a request unsets a field.
    is_enum = any(get_origin(each) is Literal and get_args(each) != ("",) for each in choices)
    return [each for each in choices if not (is_enum and each is str)]


class _Names(dict):
    """An SDK module imports the classes of other objects only for type checkers."""

    def __missing__(self, name):
        if name in vars(sys.modules["builtins"]):
            raise KeyError(name)
        return getattr(sdk, name.removesuffix("Resource"))


@cache
def _evaluated(text, module):
    return eval(text, {}, _Names(vars(module)))


@cache
def _class_named(name):
    module, attribute = OBJECT_CLASSES[name]
    return getattr(import_module(module), attribute)
