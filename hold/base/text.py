"""Small helpers that format values for messages, terminals and JSON replies."""

from typing import Any


def printable(text: str) -> str:
    """Line breaks and other control characters are spelled out, so that text cannot pose as more lines."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def without_none(**fields: Any) -> dict[str, Any]:
    """The fields as a dict, without the ones that are None. Lexicons expect an unset field to be absent, not null."""
    return {name: value for name, value in fields.items() if value is not None}
