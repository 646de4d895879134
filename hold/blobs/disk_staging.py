"""One upload's directory on disk. Everything here blocks.

    <upload>/parts/<number>.<follows>.<etag>    a part; never changed once it has its name
    <upload>/joined.<hex>                       the assembled blob, after which the parts are removed

Bytes are hashed as they arrive. A part's etag is the SHA-256 of some earlier bytes and then its own, and
`follows` is the SHA-256 of those earlier bytes alone. So when the first part follows nothing and each other
part follows the etag before it, the last etag is the blob's digest and nothing needs hashing again.
"""

import fcntl
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from hold.blobs.disk_files import (
    Draft,
    open_directory,
    read_blocks,
    remove_tree,
    set_modified,
    sync_directory,
)
from hold.blobs.layout import missing_part, unknown_upload
from hold.blobs.store import Assembled, Part
from hold.digest import PREFIX

_NOTHING = hashlib.sha256().hexdigest()
_JOINED = "joined."


class _PartFile(NamedTuple):
    path: Path
    follows: str
    part: Part


class StagingDirectory:
    """A method raises FileNotFoundError when the directory, or a part that it was reading, has gone."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._parts = path / "parts"

    def create(self, now: int) -> None:
        self.path.mkdir(exist_ok=True)
        try:
            self._parts.mkdir(exist_ok=True)
            set_modified(self.path, now)
            sync_directory(self.path)
            sync_directory(self.path.parent)
        except OSError:
            with suppress(OSError):
                self._parts.rmdir()
            with suppress(OSError):
                self.path.rmdir()
            raise

    def draft_part(self) -> Draft:
        return Draft(self._parts)

    def commit_part(self, draft: Draft, number: int, follows: str, etag: str) -> None:
        name = f"{number}.{follows}.{etag}"
        draft.sync()
        with self._locked():
            draft.rename(name)
            for other in os.listdir(self._parts):
                if other.startswith(f"{number}.") and other != name:
                    (self._parts / other).unlink()
        sync_directory(self._parts)

    def parts(self) -> list[Part]:
        if self._joined():
            return []
        return [file.part for _, file in sorted(self._part_files().items())]

    def joined_path(self, digest: str) -> Path:
        return self.path / (_JOINED + digest.removeprefix(PREFIX))

    def assemble(self, wanted: Sequence[tuple[int, str]]) -> Assembled:
        with self._locked():
            if not self._joined():
                self._join(self._select(wanted))
            sync_directory(self.path)
            remove_tree(self._parts)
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
                return Assembled(PREFIX + path.name.removeprefix(_JOINED), path.stat().st_size)
        return None

    def _part_files(self) -> dict[int, _PartFile]:
        found = []
        for path in self._parts.iterdir():
            if path.name[0].isdigit():
                with suppress(FileNotFoundError):  # replaced since it was listed
                    status = path.stat()
                    number, follows, etag = path.name.split(".")
                    part = Part(int(number), status.st_size, etag)
                    found.append((status.st_mtime_ns, _PartFile(path, follows, part)))
        # A crash while a part is replaced leaves both versions; the newer counts.
        return {file.part.number: file for _, file in sorted(found)}

    def _select(self, wanted: Sequence[tuple[int, str]]) -> list[_PartFile]:
        stored = self._part_files()
        for number, etag in wanted:
            if number not in stored or stored[number].part.etag != etag.strip('"'):
                raise missing_part(number)
        return [stored[number] for number, _ in wanted]

    def _join(self, files: Sequence[_PartFile]) -> None:
        known = _chained_hash(files)
        if known and len(files) == 1:
            files[0].path.rename(self.joined_path(known))
            return
        hasher = hashlib.sha256()
        with closing(Draft(self.path)) as draft:
            for file in files:
                for block in read_blocks(file.path):
                    draft.write(block)
                    if not known:
                        hasher.update(block)
            draft.sync()
            draft.rename(_JOINED + (known or hasher.hexdigest()))


def _chained_hash(files: Sequence[_PartFile]) -> str | None:
    so_far = _NOTHING
    for file in files:
        if file.follows != so_far:
            return None
        so_far = file.part.etag
    return so_far
