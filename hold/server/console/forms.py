"""A submitted form: what was typed, and what is wrong with which field."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import date
from typing import Any, TypeVar

from multidict import MultiDict

from hold.base.clock import parse_instant
from hold.base.errors import BadRequest, HoldError
from hold.base.quantities import Instant
from hold.base.text import without_none
from hold.base.units import format_size, parse_size
from hold.policy.quota.resources import COUNTED_RESOURCES, amount_parser
from hold.protocol.lexicon import LexiconError, Lexicons

T = TypeVar("T")

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff]")


class Invalid(Exception):
    """The form has errors, and is shown again."""


class Form:
    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self.values = MultiDict(list(pairs))
        self.errors: dict[str, str] = {}
        self.problem: str | None = None
        """An error about the form as a whole, rather than about one field."""
        if any(_CONTROL.search(name + value) for name, value in self.values.items()):
            raise BadRequest("InvalidRequest", "the input has a control character")

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Form":
        """A form filled with initial values. For a group of checkboxes, give a list or tuple of the ticked values."""
        form = cls()
        for name, value in values.items():
            for each in value if isinstance(value, list | tuple) else [value]:
                form.values.add(name, "" if each is None else str(each))
        return form

    def text(self, name: str) -> str:
        return self.raw(name).strip()

    def raw(self, name: str) -> str:
        return self.values.get(name, "")

    def ticked(self, name: str) -> Sequence[str]:
        return self.values.getall(name, ())

    def required(self, name: str) -> str:
        if not self.text(name):
            self.errors[name] = "fill this in"
        return self.text(name)

    def parsed(self, name: str, parse: Callable[[str], T]) -> T | None:
        """None if the field is empty or wrong."""
        try:
            return parse(self.text(name)) if self.text(name) else None
        except ValueError as error:
            self.errors[name] = str(error)
            return None

    @contextmanager
    def about(self, name: str) -> Iterator[None]:
        """Catch a HoldError from the block, and show its message as the error of the field `name`."""
        try:
            yield
        except HoldError as error:
            self.errors.setdefault(name, error.message)

    def check(self, method: str = "", /, **fields: Any) -> None:
        """Raise Invalid if the form has any error.

        `method` names the XRPC method that makes the same change. `fields` are checked against its lexicon first,
        so that the console refuses what the API would refuse.
        """
        try:
            if method:
                given = without_none(**fields)
                Lexicons.bundled().check_input(f"io.atcr.hold.{method}", given)
        except LexiconError as error:
            name = error.path.removeprefix("input.").partition("[")[0]
            if name in self.values:
                self.errors.setdefault(name, f"this {error.cause}")
            elif not self.errors:
                self.problem = f"{name} {error.cause}"
        if self.errors or self.problem:
            raise Invalid


def editable_amount(resource: str, amount: int | None) -> str:
    """Text that reads back as exactly this amount, so that saving a form does not round a limit."""
    if amount is None:
        return ""
    if resource in COUNTED_RESOURCES:
        return str(amount)
    short = format_size(amount).replace(".0 ", " ")
    # Rounding up can give a size larger than `parse_size` accepts.
    with suppress(ValueError):
        if parse_size(short) == amount:
            return short
    return f"{amount} B"


def parse_amount(resource: str, text: str) -> int | None:
    """A limit as typed. A size needs its unit, because nobody who types 100 in a form means 100 bytes."""
    amount = amount_parser(resource)(text)
    if amount and resource not in COUNTED_RESOURCES and text[-1].isdigit():
        raise ValueError(f"add a unit, such as {amount} MB or {amount} GB. For bytes, write {amount} B")
    return amount


def parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,15}", text):
        raise ValueError(f"{text[:40]!r} is not a whole number")
    return int(text)


def parse_date(text: str) -> Instant:
    with suppress(ValueError):
        return parse_instant(date.fromisoformat(text).isoformat())
    raise ValueError(f"{text[:40]!r} is not a date such as 2030-01-31")
