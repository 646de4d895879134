"""One upload's directory on disk. Everything here blocks.

    <upload>/parts/          see disk_parts.py
    <upload>/joined.<hex>    the assembled blob, after which the parts are removed

Bytes are hashed as they arrive, and each part continues the hash of the part before it, if that is known.
`follows` is the hash before the part's bytes, and `etag` is the hash after them. For parts A and B sent in order:

    A   follows = sha256("")   etag = sha256(A)
    B   follows = sha256(A)    etag = sha256(A + B)

If the chain is unbroken like this, the last etag is the blob's digest. Otherwise the joined bytes are hashed again.
"""

import fcntl
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from hold.backends.blob_stores.disk_files import (
    Draft,
    Extension,
    open_directory,
    remove_tree,
    sync_directory,
)
from hold.backends.blob_stores.disk_parts import PartFiles, StoredPart
from hold.backends.blob_stores.layout import missing_part, unknown_upload
from hold.backends.blob_stores.store import Assembled, Part
from hold.base.digest import Algorithm, Digest, algorithm_of, digest_from_hex, hex_of
from hold.base.quantities import Size

_NOTHING = hashlib.sha256().hexdigest()
_JOINED = "joined."


class StagingDirectory:
    """A method raises FileNotFoundError when the directory, or a part that it was reading, has gone."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._parts = PartFiles(path / "parts")

    def create(self) -> None:
        self.path.mkdir(exist_ok=True)
        try:
            self._parts.path.mkdir(exist_ok=True)
            sync_directory(self.path)
            sync_directory(self.path.parent)
        except OSError:
            with suppress(OSError):
                self._parts.path.rmdir()
            with suppress(OSError):
                self.path.rmdir()
            raise

    def draft_part(self, number: int) -> Draft | Extension:
        with self._locked():
            if self._joined():
                raise unknown_upload()
            return self._parts.draft(number)

    def commit_part(self, draft: Draft | Extension, number: int, follows: str, etag: str) -> None:
        draft.sync()
        with self._locked():
            self._parts.commit(draft, number, follows, etag)
        sync_directory(self._parts.path)

    def parts(self) -> list[Part]:
        if self._joined():
            return []
        return [stored.part for _, stored in sorted(self._parts.by_number().items())]

    def joined_path(self, digest: Digest) -> Path:
        return self.path / (_JOINED + hex_of(digest))

    def assemble(self, wanted: Sequence[tuple[int, str]], algorithm: Algorithm) -> Assembled:
        with self._locked():
            if not self._joined():
                self._join(self._select(wanted))
            if (blob := self._joined()) and algorithm_of(blob.digest) != algorithm:
                self._hash_again(self.joined_path(blob.digest), algorithm)
            sync_directory(self.path)
            remove_tree(self._parts.path)
            blob = self._joined()
        if blob is None:
            raise unknown_upload()
        return blob

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with open_directory(self.path) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield

    def _joined(self) -> Assembled | None:
        for path in self.path.iterdir():
            if path.name.startswith(_JOINED):
                return Assembled(digest_from_hex(path.name.removeprefix(_JOINED)), Size(path.stat().st_size))
        return None

    def _hash_again(self, joined: Path, algorithm: Algorithm) -> None:
        with joined.open("rb", buffering=0) as file:
            joined.rename(joined.with_name(_JOINED + hashlib.file_digest(file, algorithm).hexdigest()))

    def _select(self, wanted: Sequence[tuple[int, str]]) -> list[StoredPart]:
        stored = self._parts.by_number()
        for number, etag in wanted:
            if number not in stored or stored[number].part.etag != etag.strip('"'):
                raise missing_part(number)
        return [stored[number] for number, _ in wanted]

    def _join(self, parts: Sequence[StoredPart]) -> None:
        known = _chained_hash(parts)
        if known and self._parts.rename_whole(parts, self.joined_path(digest_from_hex(known))):
            return
        hasher = hashlib.sha256()
        with closing(Draft(self.path)) as draft:
            for stored in parts:
                for block in self._parts.read(stored):
                    draft.write(block)
                    if not known:
                        hasher.update(block)
            draft.sync()
            draft.rename(_JOINED + (known or hasher.hexdigest()))


def _chained_hash(parts: Sequence[StoredPart]) -> str | None:
    so_far = _NOTHING
    for stored in parts:
        if stored.follows != so_far:
            return None
        so_far = stored.part.etag
    return so_far
