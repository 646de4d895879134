"""One line of what `hold doctor` says."""

from typing import Literal, NamedTuple


class Diagnosis(NamedTuple):
    name: str
    status: Literal["ok", "warning", "failed"]
    message: str
    fix: str | None = None


def passed(name: str, message: str) -> Diagnosis:
    return Diagnosis(name, "ok", message)


def warned(name: str, message: str, fix: str) -> Diagnosis:
    return Diagnosis(name, "warning", message, fix)


def failed(name: str, message: str, fix: str) -> Diagnosis:
    return Diagnosis(name, "failed", message, fix)
