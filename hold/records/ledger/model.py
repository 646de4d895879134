"""One user's manifest as a value. Every change to the ledger replaces one such value with another."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from hold.base.did import Did, is_did
from hold.base.digest import Digest, digest_from_hex, hex_of, is_digest
from hold.base.errors import BadRequest
from hold.base.quantities import Instant, Size

LAYERS = "io.atcr.hold.layer"
MANIFESTS = "io.atcr.hold.manifest"
USER_MANIFESTS = "io.atcr.manifest"

UNNAMED_MANIFEST = digest_from_hex("0" * 64)
"""The placeholder manifest for imported layer records that name none. It keeps their blobs charged and safe from GC."""

NO_REPOSITORY = ""
"""Where a manifest is counted while it has layer records but no manifest record."""


class Layer(NamedTuple):
    rkey: str
    digest: Digest
    size: Size


class AbsentLayer(NamedTuple):
    """A layer that the manifest names, and that is not stored. It gets a layer record as soon as it is."""

    digest: Digest
    media_type: str
    foreign: bool
    """Clients fetch it from elsewhere, so it is not missed."""


class Placement(NamedTuple):
    """A manifest's presence in one repository, stored as one manifest record.

    Under NO_REPOSITORY there is no such record, and `rkey` is empty.
    """

    rkey: str
    created_at: Instant
    renewed_at: Instant
    direct: bool = False
    """It was pushed without a record in its owner's PDS, so reconciliation never removes it."""
    tags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Manifest:
    """A manifest exists while it is in at least one repository. With no `placements`, the value means "absent"."""

    user: Did
    digest: Digest
    placements: Mapping[str, Placement] = field(default_factory=dict)
    layers: tuple[Layer, ...] = ()
    uncharged: Mapping[Digest, Size] = field(default_factory=dict)
    """Small blobs (a config, or the manifest's own bytes) that are referenced but do not count against quota."""
    config: Digest | None = None
    children: tuple[Digest, ...] = ()
    """Every entry of an index. One that is not a manifest is also among the layers."""
    absent: tuple[AbsentLayer, ...] = ()
    subject: Digest | None = None
    """The manifest that this one refers to, as a signature does. That one need not be here."""

    @property
    def uri(self) -> str:
        return manifest_uri(self.user, self.digest)

    @property
    def config_known(self) -> bool:
        return self.config is not None or bool(self.children) or not self.layers

    @cached_property
    def charged(self) -> dict[Digest, Size]:
        return {layer.digest: layer.size for layer in self.layers}

    @cached_property
    def referenced(self) -> dict[Digest, Size]:
        return {**self.uncharged, **self.charged}


def manifest_uri(user: Did, digest: Digest) -> str:
    return f"at://{user}/{USER_MANIFESTS}/{hex_of(digest)}"


def parse_manifest_uri(uri: str) -> tuple[Did, Digest]:
    """The owner and the digest."""
    parts = uri.removeprefix("at://").split("/")
    if (
        len(parts) != 3
        or not is_did(parts[0])
        or parts[1] != USER_MANIFESTS
        or not is_digest(digest_from_hex(parts[2]))
    ):
        raise BadRequest("InvalidManifest", f"{uri[:200]!r} is not at://<did>/{USER_MANIFESTS}/<digest hex>")
    return parts[0], digest_from_hex(parts[2])
