"""One user's manifest as a value. Every change to the ledger replaces one such value with another."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from hold.base.did import is_did
from hold.base.digest import PREFIX, is_digest
from hold.base.errors import BadRequest

LAYERS = "io.atcr.hold.layer"
MANIFESTS = "io.atcr.hold.manifest"
USER_MANIFESTS = "io.atcr.manifest"

UNNAMED_MANIFEST = PREFIX + "0" * 64
"""Takes imported layer records that name no manifest, so that their blobs are still charged and protected."""

NO_REPOSITORY = ""
"""Where a manifest is counted while it has layer records but no manifest record."""


class Layer(NamedTuple):
    rkey: str
    digest: str
    size: int


class Placement(NamedTuple):
    """A manifest record: the manifest's place in one repository. It has no key under NO_REPOSITORY."""

    rkey: str
    created_at: int
    renewed_at: int
    direct: bool = False
    tags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Manifest:
    """It exists while it has a placement."""

    user: str
    digest: str
    placements: Mapping[str, Placement] = field(default_factory=dict)
    layers: tuple[Layer, ...] = ()
    uncharged: Mapping[str, int] = field(default_factory=dict)
    config: str | None = None
    children: tuple[str, ...] = ()

    @property
    def uri(self) -> str:
        return f"at://{self.user}/{USER_MANIFESTS}/{self.digest.removeprefix(PREFIX)}"

    @property
    def config_known(self) -> bool:
        return self.config is not None or bool(self.children) or not self.layers

    @cached_property
    def charged(self) -> dict[str, int]:
        return {layer.digest: layer.size for layer in self.layers}

    @cached_property
    def referenced(self) -> dict[str, int]:
        return {**self.uncharged, **self.charged}


def parse_manifest_uri(uri: str) -> tuple[str, str]:
    """The owner and the digest."""
    parts = uri.removeprefix("at://").split("/")
    if (
        len(parts) != 3
        or not is_did(parts[0])
        or parts[1] != USER_MANIFESTS
        or not is_digest(PREFIX + parts[2])
    ):
        raise BadRequest("InvalidManifest", f"{uri[:200]!r} is not at://<did>/{USER_MANIFESTS}/<digest hex>")
    return parts[0], PREFIX + parts[2]
