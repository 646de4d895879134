"""The parts of one upload on disk. Everything here blocks, and whatever writes needs the upload's lock.

    <number>.<follows>.<etag>                   a part; never changed once it has its name
    <number>.<follows>.<etag>.<offset>.<size>   an empty file: the part is that range of `run`
    run                                         parts 1 to n end to end, for as long as they arrive in order

An AppView sends parts in order, so the file `run` becomes the blob and nothing is copied. `disk_staging.py`
explains `follows` and `etag`.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from hold.backends.blob_stores.disk_files import Draft, Extension, read_blocks, sync_directory
from hold.backends.blob_stores.store import Part
from hold.base.quantities import Size


class StoredPart(NamedTuple):
    path: Path
    follows: str
    part: Part
    offset: int | None
    """Where the part starts in the file `run`. None if the part has a file of its own."""


def _stored(path: Path) -> StoredPart:
    number, follows, etag, *place = path.name.split(".")
    offset, size = map(int, place) if place else (None, path.stat().st_size)
    return StoredPart(path, follows, Part(int(number), Size(size or 0), etag), offset)


def _is_in_run(name: str) -> bool:
    return name.count(".") == 4


class PartFiles:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._run = path / "run"

    def by_number(self) -> dict[int, StoredPart]:
        found = []
        for path in (self.path / name for name in self._names()):
            with suppress(FileNotFoundError):  # replaced since it was listed
                found.append((path.stat().st_mtime_ns, path.name, _stored(path)))
        # A crash while a part is replaced leaves both versions; the newer counts.
        return {stored.part.number: stored for *_, stored in sorted(found)}

    def read(self, stored: StoredPart) -> Iterator[bytes]:
        with (stored.path if stored.offset is None else self._run).open("rb") as file:
            yield from read_blocks(file, stored.offset or 0, stored.part.size)

    def draft(self, number: int) -> Draft | Extension:
        names = self._names()
        if len(names) == number - 1 and all(map(_is_in_run, names)):
            end = sum(int(name.rpartition(".")[2]) for name in names)
            with suppress(BlockingIOError):  # the same part is being sent twice at once
                return Extension(self._run, end)
        return Draft(self.path)

    def commit(self, draft: Draft | Extension, number: int, follows: str, etag: str) -> None:
        """Make the draft the part with this number, in place of any earlier one. The caller has synced the draft."""
        name = f"{number}.{follows}.{etag}"
        replaced = [other for other in self._names() if other.startswith(f"{number}.")]
        if len(replaced) == 1 and replaced[0].startswith(name):
            return  # the same bytes again, as when a client retries after a lost response
        if isinstance(draft, Draft):
            draft.rename(name)
        elif draft.is_orphaned:
            self._write(name, draft.read())
        else:
            draft.keep(self.path / (name := f"{name}.{draft.offset}.{draft.size}"))
        for other in set(replaced) - {name}:
            (self.path / other).unlink()
        if any(map(_is_in_run, replaced)):
            self._break_up_run()

    def rename_whole(self, parts: Sequence[StoredPart], target: Path) -> bool:
        """If one file holds exactly these parts, rename it to `target`. Otherwise change nothing and return False."""
        if len(parts) == 1 and parts[0].offset is None:
            parts[0].path.rename(target)
            return True
        *offsets, end = accumulate((stored.part.size for stored in parts), initial=0)
        if [stored.offset for stored in parts] != offsets or not 0 < len(parts) == len(self._names()):
            return False
        try:
            # This cuts off any unfinished part, and makes sure that nobody still writes to the blob.
            with closing(Extension(self._run, end)) as whole:
                whole.sync()
                self._run.rename(target)
        except BlockingIOError:
            return False
        return True

    def _names(self) -> list[str]:
        return [name for name in os.listdir(self.path) if name[0].isdigit()]

    def _write(self, name: str, blocks: Iterator[bytes]) -> None:
        with closing(Draft(self.path)) as draft:
            for block in blocks:
                draft.write(block)
            draft.sync()
            draft.rename(name)

    def _break_up_run(self) -> None:
        """Copy each part in `run` to a file of its own, and delete `run`.

        A part in `run` has been replaced. Its old bytes count against no quota, so they must not stay on disk.
        """
        for stored in self.by_number().values():
            if stored.offset is not None:
                self._write(stored.path.name.rsplit(".", 2)[0], self.read(stored))
        sync_directory(self.path)
        for name in filter(_is_in_run, self._names()):
            (self.path / name).unlink()
        sync_directory(self.path)
        self._run.unlink()
