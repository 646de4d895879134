"""The parts of a letter, and the facts that its writer is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from yarl import URL

from hold.base.clock import parse_instant, to_datetime
from hold.base.units import format_size


class Step(NamedTuple):
    """A sentence, and the commands, links or names that stand under it on lines of their own."""

    sentence: str
    lines: Sequence[str] = ()


def step(sentence: str, *lines: str) -> Step:
    return Step(sentence, lines)


@dataclass(frozen=True)
class Letter:
    """Any of it may hold users' text. No sentence may start with that, since a sentence can start a line."""

    subject: str
    happened: str | Step
    follows: str
    steps: Sequence[Step]


@dataclass(frozen=True)
class Facts:
    summary: str
    data: Mapping[str, Any]
    for_operator: bool
    hold_url: str

    def __getitem__(self, name: str) -> Any:
        return self.data[name]

    def size(self, name: str) -> str:
        return format_size(self.data[name])

    def time(self, name: str) -> str:
        moment = to_datetime(parse_instant(self.data[name]))
        return f"{moment.day} {moment:%B %Y at %H:%M} UTC"

    def link(self, path: str, /, **query: str) -> str:
        return self.hold_url.rstrip("/") + str(URL(path).with_query(query))


Writer = Callable[[Facts], Letter]


def stopped(text: str) -> str:
    """The text with a full stop, for a cause that is quoted at the end of a sentence."""
    return text if text.endswith((".", "?", "!")) else f"{text}."
