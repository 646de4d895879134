"""Values as people read them. Each function here is a template filter."""

import re
from collections.abc import Mapping
from typing import Any

from hold.base.clock import DAY, HOUR, MINUTE, SECOND, parse_instant, to_datetime
from hold.base.did import KEY_PREFIX
from hold.base.quantities import Duration, Instant
from hold.base.text import counted
from hold.base.units import format_duration, format_size
from hold.policy.quota.resources import COUNTED_RESOURCES, STORAGE, format_amount
from hold.protocol.repo.syntax import is_datetime

_RESOURCE_NAMES = {
    "storage": "Storage",
    "repository_storage": "Storage in one repository",
    "blob_size": "Size of one blob",
    "repositories": "Repositories",
    "manifests": "Manifests",
    "downloads": "Downloads a month",
}
_OF_THE_RESOURCE = ("used", "limit", "value", "impact")


def date(instant: Instant | str) -> str:
    return moment(instant)[:10]


def moment(instant: Instant | str) -> str:
    time = to_datetime(parse_instant(instant) if isinstance(instant, str) else instant)
    return time.strftime("%Y-%m-%d %H:%M UTC")


def duration(length: Duration) -> str:
    """Exact, and in a form that `parse_duration` reads."""
    for unit, size in (("day", DAY), ("hour", HOUR), ("minute", MINUTE), ("second", SECOND)):
        if length % size == 0 and 0 < length // size < 1000:
            return counted(length // size, unit)
    return format_duration(length)


def amount(value: int | None, resource: str) -> str:
    return (
        f"{value:,}"
        if value is not None and resource in COUNTED_RESOURCES
        else format_amount(resource, value)
    )


def resource_name(resource: str) -> str:
    return _RESOURCE_NAMES.get(resource, resource)


def sentence(message: str) -> str:
    """A service's message as a sentence. A DID, handle or setting at its start keeps its case."""
    if message.partition(" ")[0].rstrip(",").isalpha():
        message = message[0].upper() + message[1:]
    return message if message.endswith((".", "?")) else f"{message}."


def abridged(did: str) -> str:
    return f"{did[:18]}…{did[-6:]}" if did.startswith(KEY_PREFIX) else did


def details(detail: Mapping[str, Any]) -> list[tuple[str, str]]:
    """An audit entry's details as (label, text) pairs. The user is left out, having a column of their own."""
    return [
        (re.sub("_|(?=[A-Z])", " ", name).lower(), _detail(name, value, detail.get("resource", STORAGE)))
        for name, value in detail.items()
        if value not in (None, "", {}) and name != "userDid"
    ]


def _detail(name: str, value: Any, resource: str) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int() if name in _OF_THE_RESOURCE:
            return amount(value, resource)
        case int() if name in (STORAGE, "quota", "freed") or name.lower().endswith("bytes"):
            return format_size(value)
        case str() if name.endswith("At") and is_datetime(value):
            return moment(value)
        case list():
            return ", ".join(_detail(name, each, resource) for each in value) or "none"
        case dict():
            return f"({', '.join(map(' '.join, details(value)))})"
    return str(value)
