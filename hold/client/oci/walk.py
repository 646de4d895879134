"""Collects the manifests and blobs of one image in an OCI layout.

An index may name children that were not saved. They are left out and reported, and the index keeps its bytes.
Manifests and configs are verified here. Layers are checked by size here, and by digest as they are uploaded.
"""

import base64
from contextlib import suppress

from hold.base.digest import algorithm_of, digest_of
from hold.base.quantities import MB
from hold.base.text import counted
from hold.client import Blob
from hold.client.oci.errors import ImageError
from hold.client.oci.files import Directory, File, Tar
from hold.client.oci.manifest import (
    Descriptor,
    Manifest,
    check_extent,
    expect_object,
    expect_texts,
    parse_manifest,
    parse_object,
)

_LARGEST_CHECKED_CONFIG = 32 * MB


def blob_path(digest: str) -> str:
    return "blobs/" + digest.replace(":", "/")


class Absent(ImageError):
    """Something is missing or unsupported. That fails the chosen image, but a child or referrer is only left out."""


class Walk:
    def __init__(self, files: Directory | Tar) -> None:
        self.manifests: dict[str, Manifest] = {}
        self.blobs: dict[str, Blob] = {}
        self.left_out: list[str] = []
        self._files = files
        self._visited: set[str] = set()

    def read(self, item: Descriptor) -> Manifest:
        if not item.is_manifest:
            raise Absent(f"{item.digest} has the unsupported media type {item.media_type!r}")
        blob = self._require(item, "manifest")
        data = File(blob_path(item.digest), blob.size, blob.open).read_json_text()
        _verify(data, item, "manifest")
        return parse_manifest(data, item.media_type, algorithm_of(item.digest))

    def add(self, manifest: Manifest, depth: int = 0) -> None:
        blobs = [self._config(manifest, manifest.config)] if manifest.config else []
        blobs += [self._require(layer, "layer") for layer in manifest.layers if self._travels(layer)]
        for child in manifest.children:
            self.add_if_here(child, child.label, depth + 1)
        images = [child for child in manifest.children if not child.is_attestation]
        if images and not any(child.digest in self.manifests for child in images):
            raise Absent(f"index {manifest.digest} has none of its images here ({self.left_out[-1]})")
        self.blobs |= {blob.digest: blob for blob in blobs}
        self.manifests[manifest.digest] = manifest

    def add_if_here(self, item: Descriptor, label: str, depth: int = 0) -> None:
        if item.digest in self._visited or item.digest in self.manifests:
            return
        check_extent(depth, len(self._visited))
        self._visited.add(item.digest)
        try:
            self.add(self.read(item), depth)
        except Absent as error:
            self.left_out.append(f"{label} is left out: {error}")

    def _config(self, manifest: Manifest, item: Descriptor) -> Blob:
        """An image whose config and manifest disagree about its layers would be stored, and could never run."""
        blob = self._require(item, "config")
        if not item.is_image_config or blob.size > _LARGEST_CHECKED_CONFIG:
            return blob
        with blob.open() as stream:
            data = stream.read()
        _verify(data, item, "config")
        expected = 0
        with suppress(ImageError):  # Some artifacts use an image's media type for any bytes.
            rootfs = expect_object(parse_object(data, "config").get("rootfs"), "rootfs")
            expected = len(expect_texts(rootfs.get("diff_ids"), "diff_ids"))
        if len(manifest.layers) < expected or 0 < expected < sum(layer.is_tar for layer in manifest.layers):
            raise ImageError(
                f"manifest {manifest.digest} lists {counted(len(manifest.layers), 'layer')}, "
                f"and its config lists {expected}; save the image again"
            )
        return blob

    def _travels(self, layer: Descriptor) -> bool:
        """Whether to upload the layer. A foreign (non-distributable) layer is uploaded only if it lists no URLs."""
        if layer.is_foreign and layer.urls:
            return False
        return not layer.may_be_absent or self._find(layer) is not None

    def _require(self, item: Descriptor, kind: str) -> Blob:
        blob = self._find(item)
        if blob is None:
            raise Absent(f"{kind} {item.digest} is missing")
        if blob.size != item.size:
            raise ImageError(f"{kind} {item.digest} has {blob.size} bytes, and should have {item.size}")
        return blob

    def _find(self, item: Descriptor) -> Blob | None:
        if file := self._files.find(blob_path(item.digest)):
            return Blob(item.digest, file.size, file.open)
        if item.data is None:
            return None
        try:
            data = base64.b64decode(item.data, validate=True)
        except ValueError:
            raise ImageError(f"the inline data of {item.digest} is not base64") from None
        _verify(data, item, "the inline data of")
        return Blob.from_bytes(data, algorithm=algorithm_of(item.digest))


def _verify(data: bytes, item: Descriptor, kind: str) -> None:
    if (actual := digest_of(data, algorithm_of(item.digest))) != item.digest:
        raise ImageError(f"{kind} {item.digest} is damaged: it hashes to {actual}")
