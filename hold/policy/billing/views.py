"""Helpers for the JSON of `io.atcr.hold.billingDefs`."""

from typing import Any

from hold.base.clock import format_instant

Json = dict[str, Any]


def view(**fields: Any) -> Json:
    """Leaves out fields that are None. A field named `at` or `...At` is an instant, and is formatted as text."""
    return {
        name: format_instant(value) if name == "at" or name.endswith("At") else value
        for name, value in fields.items()
        if value is not None
    }
