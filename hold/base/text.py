"""Shaping values for whoever reads them."""

from typing import Any


def printable(text: str) -> str:
    """Line breaks and other control characters are spelled out, so that text cannot pose as more lines."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def without_none(**fields: Any) -> dict[str, Any]:
    """An object without its None fields, which lexicons spell as absent."""
    return {name: value for name, value in fields.items() if value is not None}
