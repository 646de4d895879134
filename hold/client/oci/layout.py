"""Reads an OCI image layout, which is also what `docker save` has written since Docker 25.

An index may name children that were not saved. They are left out and reported, and the index keeps its bytes.
Manifests are verified here; other blobs are checked by size here and by digest as they are uploaded.
"""

import base64
from functools import partial

from hold.base.digest import digest_of
from hold.client import Blob
from hold.client.oci.errors import ImageError
from hold.client.oci.files import Directory, File, Tar
from hold.client.oci.image import Entry, Image
from hold.client.oci.manifest import (
    REF_NAME,
    Descriptor,
    Manifest,
    check_extent,
    parse_descriptors,
    parse_manifest,
    parse_object,
)

INDEX = "index.json"

_NAME_ANNOTATIONS = ("io.containerd.image.name", REF_NAME)
_REFERRER_ANNOTATION = "io.containerd.manifest.subject"


def blob_path(digest: str) -> str:
    return "blobs/" + digest.replace(":", "/")


def layout_entries(files: Directory | Tar, index: File) -> list[Entry]:
    data = index.read_json_text()
    listed = parse_descriptors(parse_object(data, INDEX).get("manifests"), f"{INDEX}: manifests")
    images = [item for item in listed if _REFERRER_ANNOTATION not in item.annotations]
    if len(images) > 1 and all(item.platform and not _names(item) for item in images):
        # Some builders make index.json itself the multi-platform index.
        return [Entry(digest_of(data), (), partial(_load, files, parse_manifest(data)))]
    return [Entry(item.digest, _names(item), partial(_load, files, item)) for item in images]


def _names(item: Descriptor) -> list[str]:
    return [str(item.annotations[key]) for key in _NAME_ANNOTATIONS if item.annotations.get(key)]


def _load(files: Directory | Tar, root: Descriptor | Manifest) -> Image:
    walk = _Walk(files)
    walk.add(walk.read(root) if isinstance(root, Descriptor) else root, 0)
    return Image(list(walk.manifests.values()), walk.blobs, walk.left_out)


class _Absent(ImageError):
    """Something is missing or unsupported. That fails the chosen image, but a child of an index is only left out."""


class _Walk:
    def __init__(self, files: Directory | Tar) -> None:
        self.manifests: dict[str, Manifest] = {}
        self.blobs: dict[str, Blob] = {}
        self.left_out: list[str] = []
        self._files = files
        self._visited: set[str] = set()

    def read(self, item: Descriptor) -> Manifest:
        if not item.is_manifest:
            raise _Absent(f"{item.digest} has the unsupported media type {item.media_type!r}")
        blob = self._require(item, "manifest")
        data = File(blob_path(item.digest), blob.size, blob.open).read_json_text()
        if digest_of(data) != item.digest:
            raise ImageError(f"manifest {item.digest} is damaged: it hashes to {digest_of(data)}")
        return parse_manifest(data, item.media_type)

    def add(self, manifest: Manifest, depth: int) -> None:
        blobs = [self._require(manifest.config, "config")] if manifest.config else []
        blobs += [self._require(layer, "layer") for layer in manifest.layers if self._travels(layer)]
        for child in manifest.children:
            self._add_child(child, depth + 1)
        images = [child for child in manifest.children if not child.is_attestation]
        if images and not any(child.digest in self.manifests for child in images):
            raise _Absent(f"index {manifest.digest} has none of its images here ({self.left_out[-1]})")
        self.blobs |= {blob.digest: blob for blob in blobs}
        self.manifests[manifest.digest] = manifest

    def _add_child(self, child: Descriptor, depth: int) -> None:
        if child.digest in self._visited:
            return
        check_extent(depth, len(self._visited))
        self._visited.add(child.digest)
        try:
            self.add(self.read(child), depth)
        except _Absent as error:
            self.left_out.append(f"{child.label} is left out: {error}")

    def _travels(self, layer: Descriptor) -> bool:
        """Whether to upload the layer. A foreign (non-distributable) layer is uploaded only if it lists no URLs."""
        if layer.is_foreign and layer.urls:
            return False
        return not layer.may_be_absent or self._find(layer) is not None

    def _require(self, item: Descriptor, kind: str) -> Blob:
        blob = self._find(item)
        if blob is None:
            raise _Absent(f"{kind} {item.digest} is missing")
        if blob.size != item.size:
            raise ImageError(f"{kind} {item.digest} has {blob.size} bytes, and should have {item.size}")
        return blob

    def _find(self, item: Descriptor) -> Blob | None:
        if file := self._files.find(blob_path(item.digest)):
            return Blob(item.digest, file.size, file.open)
        if item.data is None:
            return None
        try:
            blob = Blob.from_bytes(base64.b64decode(item.data, validate=True))
        except ValueError:
            raise ImageError(f"the inline data of {item.digest} is not base64") from None
        if blob.digest != item.digest:
            raise ImageError(f"the inline data of {item.digest} is damaged: it hashes to {blob.digest}")
        return blob
