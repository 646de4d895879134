"""Manifests, indexes and descriptors, in OCI's media types and Docker's.

A manifest's bytes are kept as they came, because its digest is its name. No I/O.
"""

import json
from dataclasses import dataclass, field
from typing import Any

from hold.base.digest import DIGEST_SYNTAX, Algorithm, digest_of, is_digest
from hold.base.media_types import is_layer_or_config_type
from hold.base.quantities import MB
from hold.base.units import MAX_SIZE
from hold.client.oci.errors import ImageError

OCI_INDEX = "application/vnd.oci.image.index.v1+json"
OCI_MANIFEST = "application/vnd.oci.image.manifest.v1+json"
OCI_CONFIG = "application/vnd.oci.image.config.v1+json"
OCI_LAYER = "application/vnd.oci.image.layer.v1.tar"

MAX_JSON_SIZE = 4 * MB  # what the distribution spec asks registries to accept
MAX_DESCRIPTORS = 2000
MAX_MANIFESTS = 2000
MAX_DEPTH = 8

_INDEX_TYPES = (OCI_INDEX, "application/vnd.docker.distribution.manifest.list.v2+json")
_IMAGE_TYPES = (OCI_MANIFEST, "application/vnd.docker.distribution.manifest.v2+json")
_CONFIG_TYPES = (OCI_CONFIG, "application/vnd.docker.container.image.v1+json")
_TAR_TYPES = (OCI_LAYER, "application/vnd.docker.image.rootfs.diff.tar")
_USUAL_VARIANTS = {"amd64": "v1", "arm": "v7", "arm64": "v8"}
_FOREIGN_TYPES = (
    "application/vnd.oci.image.layer.nondistributable.",
    "application/vnd.docker.image.rootfs.foreign.",
)


@dataclass(frozen=True)
class Descriptor:
    media_type: str
    digest: str
    size: int
    urls: tuple[str, ...] = ()
    platform: str | None = None  # os/architecture[/variant]
    annotations: dict[str, Any] = field(default_factory=dict)
    data: str | None = None  # the blob itself, in base64
    runs_on: str | None = None  # the whole platform, spelled so that equal platforms compare equal

    @property
    def is_manifest(self) -> bool:
        return self.media_type in (*_INDEX_TYPES, *_IMAGE_TYPES)

    @property
    def is_image_config(self) -> bool:
        return self.media_type in _CONFIG_TYPES

    @property
    def is_tar(self) -> bool:
        return self.media_type.startswith(_TAR_TYPES)

    @property
    def is_foreign(self) -> bool:
        """Whether this is a non-distributable layer, whose licence may forbid uploading it elsewhere."""
        return self.media_type.startswith(_FOREIGN_TYPES)

    @property
    def may_be_absent(self) -> bool:
        return self.is_foreign or bool(self.urls)

    @property
    def is_attestation(self) -> bool:
        return self.annotations.get("vnd.docker.reference.type") == "attestation-manifest"

    @property
    def label(self) -> str:
        return "an attestation" if self.is_attestation else self.platform or self.digest


@dataclass(frozen=True)
class Manifest:
    """An image's manifest, or an index, which has no config. A build cache is an index whose entries are layers."""

    data: bytes
    digest: str
    media_type: str
    config: Descriptor | None
    layers: tuple[Descriptor, ...]
    children: tuple[Descriptor, ...]
    subject: Descriptor | None = None  # the manifest that this one signs or describes
    artifact_type: str | None = None

    @property
    def blobs(self) -> tuple[Descriptor, ...]:
        return (self.config, *self.layers) if self.config else self.layers

    @property
    def document(self) -> dict[str, Any]:
        """The manifest's descriptors and media type as JSON. The type is filled in, since some tools leave it out."""
        fields = parse_object(self.data, self.digest)
        kept = ["config", "layers"] if self.config else ["manifests"]
        kept += ["subject"] if self.subject else []
        return {"mediaType": self.media_type} | {name: fields.get(name) for name in kept}


def parse_json(data: bytes, where: str) -> Any:
    try:
        return json.loads(data)
    except RecursionError:
        raise ImageError(f"{where} is nested too deeply") from None
    except ValueError as error:
        raise ImageError(f"{where} is not JSON: {error}") from None


def parse_object(data: bytes, where: str) -> dict[str, Any]:
    return expect_object(parse_json(data, where), where)


def expect_object(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ImageError(f"{where} is not a JSON object")
    return value


def expect_list(value: Any, where: str) -> list[Any]:
    """Go writes an empty list as null."""
    if not isinstance(value, list | None):
        raise ImageError(f"{where} is not a list")
    if len(value or ()) > MAX_DESCRIPTORS:
        raise ImageError(f"{where} has more than {MAX_DESCRIPTORS} entries")
    return value or []


def expect_texts(value: Any, where: str) -> tuple[str, ...]:
    items = expect_list(value, where)
    if not all(isinstance(item, str) for item in items):
        raise ImageError(f"{where} is not a list of strings")
    return tuple(items)


def parse_descriptor(value: Any, where: str) -> Descriptor:
    fields = expect_object(value, where)
    media_type, digest, size = fields.get("mediaType"), fields.get("digest"), fields.get("size")
    if not isinstance(digest, str) or not is_digest(digest):
        raise ImageError(f"{where} has the digest {str(digest)[:140]!r}, which is not {DIGEST_SYNTAX}")
    if type(size) is not int or not 0 <= size <= MAX_SIZE:
        raise ImageError(f"{where} has no valid size")
    if not (isinstance(media_type, str) and media_type.isascii() and 0 < len(media_type) < 256):
        raise ImageError(f"{where} has no valid mediaType")
    platform = expect_object(fields.get("platform") or {}, f"{where}.platform")
    words = [str(platform[name]) for name in ("os", "architecture", "variant") if platform.get(name)]
    return Descriptor(
        media_type,
        digest,
        size,
        urls=expect_texts(fields.get("urls"), f"{where}.urls"),
        platform="/".join(words) or None,
        annotations=expect_object(fields.get("annotations") or {}, f"{where}.annotations"),
        data=fields["data"] if isinstance(fields.get("data"), str) else None,
        runs_on=_runs_on(platform) if words else None,
    )


def _runs_on(platform: dict[str, Any]) -> str:
    variant = platform.get("variant") or _USUAL_VARIANTS.get(str(platform.get("architecture")))
    others = (platform.get(name) or None for name in ("os", "architecture", "os.version", "os.features"))
    return repr((variant, *others))


def parse_descriptors(value: Any, where: str) -> tuple[Descriptor, ...]:
    return tuple(parse_descriptor(item, f"{where}[{n}]") for n, item in enumerate(expect_list(value, where)))


def parse_manifest(data: bytes, described_as: str | None = None, algorithm: Algorithm = "sha256") -> Manifest:
    digest = digest_of(data, algorithm)
    where = f"manifest {digest}"
    fields = parse_object(data, where)
    if fields.get("schemaVersion") != 2:
        raise ImageError(f"{where} is not of schemaVersion 2")
    guess = OCI_INDEX if "manifests" in fields else OCI_MANIFEST
    media_type = fields.get("mediaType") or described_as or guess
    subject = parse_descriptor(fields["subject"], f"{where}: subject") if fields.get("subject") else None
    kind = fields["artifactType"] if isinstance(fields.get("artifactType"), str) else None
    if media_type in _INDEX_TYPES:
        if not fields.get("manifests") and (fields.get("config") or fields.get("layers")):
            raise ImageError(f"{where} has the media type of an index, and the fields of an image")
        entries = parse_descriptors(fields.get("manifests"), f"{where}: manifests")
        layers = tuple(entry for entry in entries if is_layer_or_config_type(entry.media_type))
        children = tuple(entry for entry in entries if not is_layer_or_config_type(entry.media_type))
        return Manifest(data, digest, media_type, None, layers, children, subject, kind)
    if media_type in _IMAGE_TYPES:
        config = parse_descriptor(fields.get("config"), f"{where}: config")
        layers = parse_descriptors(fields.get("layers"), f"{where}: layers")
        return Manifest(data, digest, media_type, config, layers, (), subject, kind)
    raise ImageError(f"{where} has the unsupported media type {str(media_type)[:100]!r}")


def build_manifest(config: Descriptor, layers: list[Descriptor]) -> Manifest:
    """The same blobs always give the same bytes."""

    def written(blob: Descriptor) -> dict[str, Any]:
        fields = {"mediaType": blob.media_type, "digest": blob.digest, "size": blob.size}
        return fields | ({"urls": blob.urls} if blob.urls else {})

    document = {
        "schemaVersion": 2,
        "mediaType": OCI_MANIFEST,
        "config": written(config),
        "layers": [written(layer) for layer in layers],
    }
    return parse_manifest(json.dumps(document, separators=(",", ":")).encode())


def check_extent(depth: int, manifests: int) -> None:
    """Called before each step of a walk from an image to its children and referrers."""
    if depth > MAX_DEPTH:
        raise ImageError(f"the image's indexes are nested more than {MAX_DEPTH} deep")
    if manifests >= MAX_MANIFESTS:
        raise ImageError(f"the image has more than {MAX_MANIFESTS} manifests, counting its referrers")
