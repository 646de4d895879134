"""A pushed manifest, parsed once from a notification or from a record in its owner's PDS."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from hold.base.did import Did
from hold.base.digest import Digest, parse_digest
from hold.base.errors import BadRequest
from hold.base.quantities import Size


class Descriptor(NamedTuple):
    digest: Digest
    claimed_size: Size | None
    media_type: str
    foreign: bool = False
    """Clients fetch it from elsewhere, so it need not be stored here."""


@dataclass(frozen=True)
class Push:
    user: Did
    repository: str
    digest: Digest
    media_type: str
    config: Descriptor | None
    layers: tuple[Descriptor, ...]
    children: tuple[Digest, ...]
    tag: str | None = None
    direct: bool = False
    partner: str | None = None

    @property
    def blobs(self) -> tuple[Descriptor, ...]:
        return (*self.layers, self.config) if self.config else self.layers


def _descriptor(fields: Mapping[str, Any], *, layer: bool) -> Descriptor:
    media_type = fields.get("mediaType", "")
    foreign = bool(fields.get("urls")) or ".foreign." in media_type or ".nondistributable." in media_type
    return Descriptor(
        parse_digest(fields.get("digest", "")), fields.get("size"), media_type, layer and foreign
    )


def parse_push(notification: Mapping[str, Any]) -> Push:
    """From notifyManifest's input, which its lexicon has already checked."""
    if "manifestDigest" not in notification or "manifest" not in notification:
        raise BadRequest("InvalidRequest", "a push needs both manifestDigest and manifest")
    manifest = notification["manifest"]
    config = manifest.get("config", {})
    return Push(
        user=notification["userDid"],
        repository=notification["repository"],
        digest=parse_digest(notification["manifestDigest"]),
        media_type=manifest.get("mediaType", ""),
        # Go clients send an index's absent config as an empty descriptor.
        config=_descriptor(config, layer=False) if config.get("digest") else None,
        layers=tuple(_descriptor(layer, layer=True) for layer in manifest.get("layers", ())),
        children=tuple(parse_digest(child.get("digest", "")) for child in manifest.get("manifests", ())),
        tag=notification.get("tag") or None,
        direct=notification.get("direct", False),
        partner=notification.get("partner") or None,
    )
