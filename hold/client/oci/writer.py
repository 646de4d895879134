"""Adds an image to an OCI layout, which other pulls may be writing too.

index.json is replaced last, atomically and under a lock, so neither a failure nor another pull harms an image.
The lock is on the file `oci-layout`, which is therefore made first and never replaced.
"""

import json
import os
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from hold.base.digest import algorithm_of
from hold.base.text import without_none
from hold.base.units import format_size
from hold.client import Blob
from hold.client.oci.errors import ImageError
from hold.client.oci.layout import INDEX
from hold.client.oci.manifest import (
    MAX_DESCRIPTORS,
    MAX_JSON_SIZE,
    OCI_INDEX,
    Descriptor,
    Manifest,
    parse_descriptors,
    parse_object,
)
from hold.client.oci.names import CONTAINERD_NAME, PULLED_OWNER, PULLED_REPOSITORY, REF_NAME, parse_name
from hold.client.oci.walk import blob_path

_MARKER = "oci-layout"

_Fields = dict[str, Any]


class Listing(NamedTuple):
    """A manifest to list in index.json."""

    manifest: Manifest
    tag: str | None = None


class LayoutWriter:
    def __init__(self, root: Path) -> None:
        """Refuses a path that holds anything but a layout. Writes nothing yet."""
        self._root = root
        # The marker is looked for last, because another pull may make it at any moment.
        if root.exists() and (not root.is_dir() or any(root.iterdir())) and not (root / _MARKER).is_file():
            raise ImageError(f"{root} exists, and is neither an OCI layout nor an empty directory")
        self._read_index()

    def create(self) -> None:
        self._root.mkdir(parents=True, exist_ok=True)
        with self._locked() as marker:
            if not os.fstat(marker.fileno()).st_size:
                marker.write(b'{"imageLayoutVersion":"1.0.0"}')
        (self._root / "blobs").mkdir(exist_ok=True)

    def place_for(self, digest: str) -> Path:
        path = self._root / blob_path(digest)
        path.parent.mkdir(exist_ok=True)
        return path

    def has(self, blob: Descriptor) -> bool:
        path = self._root / blob_path(blob.digest)
        return (
            path.is_file() and Blob.from_path(path, algorithm=algorithm_of(blob.digest)).digest == blob.digest
        )

    def add_manifest(self, manifest: Manifest) -> None:
        _replace(self.place_for(manifest.digest), manifest.data)

    def publish(self, owner: str | None, repository: str, listings: Sequence[Listing]) -> list[str]:
        """List the manifests. Returns a sentence for each other image that had to give up its tag."""
        notes = []
        with self._locked():
            index = self._read_index()
            entries = index["manifests"] = index.get("manifests") or []
            for listing in listings:
                notes += _add(entries, owner, repository, listing)
            data = json.dumps(index).encode()
            if len(entries) > MAX_DESCRIPTORS or len(data) > MAX_JSON_SIZE:
                raise ImageError(
                    f"{self._root / INDEX} would have more than {MAX_DESCRIPTORS} entries or "
                    f"{format_size(MAX_JSON_SIZE)}; pull into another directory"
                )
            _replace(self._root / INDEX, data, durable=True)
        return notes

    @contextmanager
    def _locked(self) -> Iterator[IO[bytes]]:
        path = self._root / _MARKER
        # NFS locks only a file that is open for writing, but containerd exports the marker read-only.
        with path.open("rb" if path.exists() and not os.access(path, os.W_OK) else "ab") as marker:
            _lock_until_closed(marker)
            yield marker

    def _read_index(self) -> _Fields:
        path = self._root / INDEX
        if not path.is_file():
            return {"schemaVersion": 2, "mediaType": OCI_INDEX}
        with path.open("rb") as file:  # Its size is not asked first, because it may be replaced in between.
            data = file.read(MAX_JSON_SIZE + 1)
        if len(data) > MAX_JSON_SIZE:
            raise ImageError(f"{path} is larger than {format_size(MAX_JSON_SIZE)}, the limit for JSON")
        index = parse_object(data, str(path))
        parse_descriptors(index.get("manifests"), f"{path}: manifests")
        return index


def _add(entries: list[_Fields], owner: str | None, repository: str, listing: Listing) -> list[str]:
    """The new entry takes its tag. An image that had the tag is renamed, unless it is an earlier version."""
    manifest, tag = listing

    def is_earlier_version(entry: _Fields) -> bool:
        notes = _annotations(entry)
        if tag is None:
            return entry["digest"] == manifest.digest and not notes.keys() & {REF_NAME, CONTAINERD_NAME}
        return (
            notes.get(REF_NAME) in (tag, f"{repository}:{tag}")
            and _repository_of(entry) in (None, repository)
            and notes.get(PULLED_OWNER, owner) == owner
        )

    entries[:] = [entry for entry in entries if not is_earlier_version(entry)]
    displaced = [entry for entry in entries if tag and _annotations(entry).get(REF_NAME) == tag]
    sentences = [_rename(entry, entries) for entry in displaced]
    annotations = without_none(**{REF_NAME: tag, PULLED_REPOSITORY: repository, PULLED_OWNER: owner})
    entries.append(
        without_none(
            mediaType=manifest.media_type,
            digest=manifest.digest,
            size=len(manifest.data),
            artifactType=manifest.artifact_type,
            annotations=annotations if tag else None,
        )
    )
    return sentences


def _rename(entry: _Fields, entries: Sequence[_Fields]) -> str:
    tag = entry["annotations"].pop(REF_NAME)
    name = f"{_repository_of(entry)}:{tag}"
    if any(_annotations(other).get(REF_NAME) == name for other in entries):
        return f"the image that had the tag {tag} in this layout is now listed only as {entry['digest']}"
    entry["annotations"][REF_NAME] = name
    return f"the image that had the tag {tag} in this layout is now listed as {name}"


def _annotations(entry: _Fields) -> _Fields:
    return entry.get("annotations") or {}


def _repository_of(entry: _Fields) -> str | None:
    notes = _annotations(entry)
    pulled = notes.get(PULLED_REPOSITORY)
    return str(pulled) if pulled else parse_name(str(notes.get(CONTAINERD_NAME, ""))).repository


def _lock_until_closed(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_LOCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)


def _replace(path: Path, data: bytes, *, durable: bool = False) -> None:
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
