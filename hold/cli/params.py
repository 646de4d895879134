"""Parameter types. A bad value is a usage error that names its cause."""

from collections.abc import Callable
from typing import Any, NamedTuple

import click

from hold.base.clock import SECOND, Clock, format_instant
from hold.base.did import Did, is_did
from hold.base.digest import DIGEST_SYNTAX, PREFIXES, Digest, digest_from_hex, is_digest
from hold.base.units import parse_duration, parse_expiry, parse_size
from hold.client.oci.reference import parse_reference

_MANIFESTS = "io.atcr.manifest/"


class Parsed(click.ParamType[Any]):
    """Wraps a function that reads text and raises ValueError. Give defaults as text."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _did(text: str) -> Did:
    if not is_did(text):
        raise ValueError(f"{text[:80]!r} is not a DID, such as did:plc:... or did:key:...")
    return text


def _digest(text: str) -> Digest:
    digest = text if ":" in text else digest_from_hex(text)
    if not is_digest(digest):
        raise ValueError(f"{text[:140]!r} is not {DIGEST_SYNTAX}")
    return digest


class ImageName(NamedTuple):
    """One manifest. It has a digest, or else a repository and a tag."""

    owner: Did | None = None
    repository: str | None = None
    tag: str | None = None
    digest: str | None = None


def image_name(text: str) -> ImageName:
    if text.startswith("at://"):
        owner, _, path = text.removeprefix("at://").partition("/")
        if not path.startswith(_MANIFESTS):
            raise ValueError(f"{text[:80]!r} is not at://DID/{_MANIFESTS}DIGEST")
        return ImageName(_did(owner), digest=_digest(path.removeprefix(_MANIFESTS)))
    if text.startswith(PREFIXES):
        return ImageName(digest=_digest(text))
    reference = parse_reference(text)
    return ImageName(None, reference.repository, reference.tag_or_default, reference.digest)


def _text(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("the text is not valid UTF-8") from None
    return text


def _seconds(text: str) -> int:
    seconds, rest = divmod(parse_duration(text), SECOND)
    if rest:
        raise ValueError(f"{text!r} is not a whole number of seconds")
    return seconds


def _expiry(text: str) -> str:
    return format_instant(parse_expiry(text, Clock().now()))


SIZE = Parsed("size", parse_size)
DURATION = Parsed("duration", parse_duration)
SECONDS = Parsed("duration", _seconds)
EXPIRY = Parsed("when", _expiry)
DID = Parsed("did", _did)
DIGEST = Parsed("digest", _digest)
REFERENCE = Parsed("reference", parse_reference)
IMAGE = Parsed("image", image_name)
TEXT = Parsed("text", _text)

user_option = click.option("--user", type=DID, help="Whose images. Default: your own.")
