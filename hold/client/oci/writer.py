"""Adds an image to an OCI layout. index.json is replaced last, atomically, so a failure harms no existing image."""

import json
import secrets
from pathlib import Path
from typing import Any

from hold.client import Blob
from hold.client.oci.errors import ImageError
from hold.client.oci.files import Directory
from hold.client.oci.layout import INDEX, blob_path
from hold.client.oci.manifest import (
    OCI_INDEX,
    REF_NAME,
    Descriptor,
    Manifest,
    parse_descriptors,
    parse_object,
)

_MARKER = "oci-layout"


class LayoutWriter:
    def __init__(self, root: Path) -> None:
        """Refuses a path that holds anything but a layout. Writes nothing yet."""
        self._root = root
        if root.exists() and not (root / _MARKER).is_file() and (not root.is_dir() or any(root.iterdir())):
            raise ImageError(f"{root} exists, and is neither an OCI layout nor an empty directory")
        self._read_index()

    def create(self) -> None:
        self._root.mkdir(parents=True, exist_ok=True)
        if not (self._root / _MARKER).exists():
            _replace(self._root / _MARKER, b'{"imageLayoutVersion":"1.0.0"}')
        (self._root / "blobs" / "sha256").mkdir(parents=True, exist_ok=True)

    def path_of(self, digest: str) -> Path:
        return self._root / blob_path(digest)

    def has(self, blob: Descriptor) -> bool:
        path = self.path_of(blob.digest)
        return path.is_file() and Blob.from_path(path).digest == blob.digest

    def add_manifest(self, manifest: Manifest) -> None:
        _replace(self.path_of(manifest.digest), manifest.data)

    def publish(self, manifest: Manifest, tag: str | None) -> None:
        """List a manifest, in place of the one that had this tag."""
        index, listed = self._read_index()
        others = [
            fields
            for fields, item in zip(index.get("manifests") or [], listed, strict=True)
            if item.annotations.get(REF_NAME) != tag or (tag is None and item.digest != manifest.digest)
        ]
        entry = {"mediaType": manifest.media_type, "digest": manifest.digest, "size": len(manifest.data)}
        index["manifests"] = [*others, entry | ({"annotations": {REF_NAME: tag}} if tag else {})]
        _replace(self._root / INDEX, json.dumps(index).encode())

    def _read_index(self) -> tuple[dict[str, Any], tuple[Descriptor, ...]]:
        file, where = Directory(self._root).find(INDEX), str(self._root / INDEX)
        if file is None:
            return {"schemaVersion": 2, "mediaType": OCI_INDEX}, ()
        index = parse_object(file.read_json_text(), where)
        return index, parse_descriptors(index.get("manifests"), f"{where}: manifests")


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
