"""Durable file operations. All of them block, so they run off the event loop."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

BLOCK = 1024 * 1024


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


def set_modified(path: Path, instant: int) -> None:
    os.utime(path, ns=(instant * 1_000_000, instant * 1_000_000))


def modified_at(status: os.stat_result) -> int:
    return status.st_mtime_ns // 1_000_000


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


class Draft:
    """A new file that gets its name only once it is whole and on disk."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / f"draft-{secrets.token_hex(8)}"
        self._file: BinaryIO = self._path.open("xb")
        self.size = 0

    def write(self, data: bytes) -> None:
        self._file.write(data)
        if len(data) >= BLOCK and hasattr(os, "posix_fadvise"):
            # Starts write-back now, which leaves little for the final sync to wait for.
            os.posix_fadvise(self._file.fileno(), self.size, len(data), os.POSIX_FADV_DONTNEED)
        self.size += len(data)

    def sync(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())

    def rename(self, name: str) -> None:
        """The caller syncs the draft before this, and the directory after."""
        self._path.replace(self._path.with_name(name))

    def close(self) -> None:
        """Leaves nothing behind unless the draft was renamed."""
        with suppress(OSError):  # flushing fails again on a full disk
            self._file.close()
        self._path.unlink(missing_ok=True)


def read_blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb", buffering=0) as file:
        while block := file.read(BLOCK):
            yield block
