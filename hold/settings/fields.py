"""The base class and field types that every section is made of.

Each type takes the text that a file or variable holds. From Python, an int is also taken: bytes for a size,
milliseconds for a duration. Errors about URLs and secrets never repeat the value.
"""

import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

from hold.base.did import KEY_PREFIX, PLC_PREFIX, WEB_PREFIX, Did, is_did
from hold.base.quantities import Duration, Size
from hold.base.units import MAX_SIZE, parse_duration, parse_limit, parse_size

T = TypeVar("T")


class Section(BaseModel):
    """A group of settings. Attribute names are the YAML keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True, defer_build=True)
    refuses_unknown_keys: ClassVar[bool] = False
    """Otherwise an unknown key in a file is ignored with a warning."""


def check_did(text: str) -> Did:
    if not (is_did(text) and text.startswith((PLC_PREFIX, WEB_PREFIX, KEY_PREFIX))):
        raise ValueError("expected a DID (did:plc:..., did:web:... or did:key:...), not a handle or URL")
    return text


def check_url(text: str) -> str:
    try:
        parts = urlsplit(text)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or " " in text or not text.isprintable():
        raise ValueError("expected a URL such as https://example.com or http://localhost:8080")
    return text


def check_base_url(text: str) -> str:
    """A URL that paths are appended to, returned without a trailing slash."""
    parts = urlsplit(check_url(text))
    if "@" in parts.netloc or "?" in text or "#" in text:
        raise ValueError("the URL must have no user, password, query or fragment")
    return f"{parts.scheme}://{parts.netloc.lower()}{parts.path.rstrip('/')}"


def by_name(value: Any) -> Any:
    """Turn a list of entries that each have a `name` into a map from name to entry."""
    if not isinstance(value, list | tuple):
        return value
    entries = {}
    for number, entry in enumerate(value, start=1):
        name = entry.get("name") if isinstance(entry, dict) else None
        if not name or not isinstance(name, str):
            raise ValueError(f"entry {number} has no name")
        if name in entries:
            raise ValueError(f"{name!r} is listed twice")
        entries[name] = {key: item for key, item in entry.items() if key != "name"}
    return entries


def _duration(value: Any) -> Duration:
    return parse_duration(f"{value}ms" if type(value) is int else value)


def _limit(value: Any) -> Size | None:
    if value is None:
        raise ValueError("the limit is empty; write a size or `unlimited`")
    return parse_limit(value)


def _longer_than_zero(duration: Duration) -> Duration:
    if duration == 0:
        raise ValueError("must be longer than 0s")
    return duration


def _digits_only(value: Any) -> Any:
    # pydantic reads 1.000 as 1, where many people mean a thousand.
    if isinstance(value, str) and not value.removeprefix("-").isdecimal():
        raise ValueError("expected a whole number, in digits only")
    return value


def _expand_home(path: Path) -> Path:
    if not str(path).isprintable():
        raise ValueError("the path holds a control character; write backslashes in single quotes")
    return Path(os.path.expanduser(path))


def _split(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _without_percent_sign(value: Any) -> Any:
    return value.removesuffix("%").strip() if isinstance(value, str) else value


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


SizeField = Annotated[Size, BeforeValidator(parse_size)]
LimitField = Annotated[Size | None, BeforeValidator(_limit)]
DurationField = Annotated[Duration, BeforeValidator(_duration)]
IntervalField = Annotated[DurationField, AfterValidator(_longer_than_zero)]
Count = Annotated[int, Field(ge=1, le=MAX_SIZE), BeforeValidator(_digits_only)]
Percent = Annotated[int, Field(ge=0), BeforeValidator(_without_percent_sign)]
DidField = Annotated[Did, AfterValidator(check_did)]
Url = Annotated[str, AfterValidator(check_url)]
BaseUrl = Annotated[str, AfterValidator(check_base_url)]
Secret = SecretStr
LocalPath = Annotated[Path, AfterValidator(_expand_home)]

# One of a Literal's words, in any case.
Choice = Annotated[T, BeforeValidator(_lower)]
# A list, or one text with commas between the items.
Items = Annotated[tuple[T, ...], BeforeValidator(_split)]
# A map from name to entry in the order written, or a list of entries that each have a `name`.
Named = Annotated[dict[str, T], BeforeValidator(by_name)]
