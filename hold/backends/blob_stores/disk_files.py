"""Durable file operations. All of them block, so they run off the event loop."""

import errno
import fcntl
import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hold.base.quantities import MB, Instant

BLOCK = MB


@contextmanager
def open_directory(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def sync_directory(path: Path) -> None:
    with open_directory(path) as descriptor:
        os.fsync(descriptor)


def file_system_time(directory: Path) -> Instant:
    """The time by the clock that dates the files there. On a network volume, that is another machine's."""
    os.utime(directory)
    return modified_at(directory.stat())


def modified_at(status: os.stat_result) -> Instant:
    return Instant(status.st_mtime_ns // 1_000_000)


def remove_tree(path: Path) -> None:
    """Remove a file, link or directory, even while other requests add or remove files in it."""
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    for _ in range(3):
        shutil.rmtree(path, ignore_errors=True)
        if not path.exists():
            return
    shutil.rmtree(path)


class _Writer:
    def __init__(self, file: BinaryIO, offset: int) -> None:
        self._file = file
        self.offset = offset
        self.size = 0

    def write(self, data: bytes) -> None:
        unwritten = memoryview(data)
        while unwritten:
            unwritten = unwritten[self._file.write(unwritten) :]
        if len(data) >= BLOCK and hasattr(os, "posix_fadvise"):
            # Starts write-back now, which leaves little for the final sync to wait for.
            os.posix_fadvise(self._file.fileno(), self.offset + self.size, len(data), os.POSIX_FADV_DONTNEED)
        self.size += len(data)

    def sync(self) -> None:
        os.fsync(self._file.fileno())


class Draft(_Writer):
    """A new file that gets its name only once it is whole and on disk."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / f"draft-{secrets.token_hex(8)}"
        super().__init__(self.path.open("xb", buffering=0), 0)

    def rename(self, name: str) -> None:
        """The caller syncs the draft before this, and the directory after."""
        self.path.replace(self.path.with_name(name))

    def close(self) -> None:
        """Leaves nothing behind unless the draft was renamed."""
        with suppress(OSError):
            self._file.close()
        self.path.unlink(missing_ok=True)


class Extension(_Writer):
    """Writes new bytes after the first `offset` bytes of a file.

    Raises BlockingIOError while another Extension has the same file open.
    """

    def __init__(self, path: Path, offset: int) -> None:
        super().__init__(open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0), offset)  # noqa: SIM115
        self._path = path
        self._kept = False
        self._deciding = threading.Lock()  # a cancelled request may call `close` while a thread is in `keep`
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self._file.seek(0, os.SEEK_END) < offset:
                raise _cut_short()
            self._file.truncate(self._file.seek(offset))
        except OSError:
            self._file.close()
            raise

    @property
    def is_orphaned(self) -> bool:
        return os.fstat(self._file.fileno()).st_nlink == 0

    def read(self) -> Iterator[bytes]:
        return read_blocks(self._file, self.offset, self.size)

    def keep(self, receipt: Path) -> None:
        """Keep the new bytes, and create the empty file `receipt` to record that they are complete."""
        with self._deciding:
            if self._file.closed:
                raise FileNotFoundError(self._path)
            receipt.touch()
            self._kept = True

    def close(self) -> None:
        """Cuts the new bytes off the file, unless `keep` was called."""
        with self._deciding, self._file:
            if not self._kept and self._file.seek(0, os.SEEK_END) > self.offset:
                self._file.truncate(self.offset)


def read_blocks(file: BinaryIO, offset: int, size: int) -> Iterator[bytes]:
    end = offset + size
    while offset < end:
        if not (block := os.pread(file.fileno(), min(BLOCK, end - offset), offset)):
            raise _cut_short()
        offset += len(block)
        yield block


def _cut_short() -> OSError:
    return OSError(errno.EIO, "a part of the upload has been cut short")
