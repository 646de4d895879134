"""Named files in a directory or a tar archive.

Nothing is extracted. A member is a range of the archive's bytes, and its name is only a key in a table, so no
name or link can reach the file system. A compressed or piped archive is copied to a temporary file first.
"""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import tarfile
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from hold.base.quantities import GB, KB
from hold.base.units import format_size
from hold.client.blob import CHUNK_SIZE, Opener
from hold.client.oci.errors import ImageError
from hold.client.oci.manifest import MAX_JSON_SIZE

MAX_MEMBERS = 100_000
MAX_UNPACKED_SIZE = 256 * GB

GZIP_MAGIC = b"\x1f\x8b\x08"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

_ZSTD_SKIPPABLE_FRAME = re.compile(rb"[\x50-\x5f]\x2a\x4d\x18")  # pzstd starts with one
_MAX_HEADER_SIZE = 64 * KB
_MAX_NAME_LENGTH = 1024
_MAX_LINKS = 16
_MAX_ZSTD_WINDOW = 2 * GB  # what `zstd --long=31` uses


@dataclass(frozen=True)
class File:
    name: str
    size: int
    open: Opener

    def read_json_text(self) -> bytes:
        if self.size > MAX_JSON_SIZE:
            raise ImageError(f"{self.name} is larger than {format_size(MAX_JSON_SIZE)}, the limit for JSON")
        with self.open() as stream:
            return stream.read(self.size)


class Directory:
    """Links are followed. Ask only for fixed names and names made from digests."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def find(self, name: str) -> File | None:
        path = self._root / name
        return File(name, path.stat().st_size, lambda: path.open("rb")) if path.is_file() else None


class Tar:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._members = _list_members(_Range(file, self._lock, 0, file.seek(0, io.SEEK_END)))

    def find(self, name: str) -> File | None:
        key = _key(name)
        for _ in range(_MAX_LINKS):
            member = self._members.get(key)
            if member is None or not (member.issym() or member.islnk()):
                break
            key = _key(posixpath.join(posixpath.dirname(key) if member.issym() else "", member.linkname))
        else:
            raise ImageError(f"{name!r} leads through more than {_MAX_LINKS} links")
        if member is None or not member.isreg():
            return None
        if member.issparse():
            raise ImageError(f"{name!r} is stored as a sparse file; pack the archive without --sparse")
        start, size = member.offset_data, member.size
        return File(name, size, lambda: io.BufferedReader(_Range(self._file, self._lock, start, size)))


@contextmanager
def open_files(source: Path | IO[bytes]) -> Iterator[Directory | Tar]:
    if isinstance(source, Path) and source.is_dir():
        yield Directory(source)
        return
    with ExitStack() as stack:
        file = stack.enter_context(source.open("rb")) if isinstance(source, Path) else source
        if not file.seekable():
            file = _copy(file, stack.enter_context(tempfile.TemporaryFile()))
        if unpacking := _decompressor(file):
            file = _unpack(stack.enter_context(unpacking), stack.enter_context(tempfile.TemporaryFile()))
        yield Tar(file)


class _Range(io.RawIOBase):
    """Part of a file that several threads read."""

    def __init__(self, file: IO[bytes], lock: threading.Lock, start: int, size: int) -> None:
        self.size = size
        self._file = file
        self._lock = lock
        self._start = start
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if not 0 <= self._position < self.size:
            return 0
        with self._lock:
            self._file.seek(self._start + self._position)
            data = self._file.read(min(len(buffer), self.size - self._position))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def read(self, size: int = -1) -> bytes:
        # Only tarfile calls this, and it would allocate whatever size a header claims.
        if not 0 <= size <= _MAX_HEADER_SIZE:
            raise tarfile.ReadError(f"a header is larger than {format_size(_MAX_HEADER_SIZE)}")
        return super().read(size) or b""


def _key(name: str) -> str:
    return posixpath.normpath(name).lstrip("/")


def _list_members(archive: _Range) -> dict[str, tarfile.TarInfo]:
    members = {}
    try:
        with tarfile.TarFile(fileobj=archive) as tar:
            for count, member in enumerate(tar):
                if count >= MAX_MEMBERS:
                    raise ImageError(f"the archive has more than {MAX_MEMBERS} members")
                if member.size < 0 or max(len(member.name), len(member.linkname)) > _MAX_NAME_LENGTH:
                    raise tarfile.ReadError("a member has an impossible size or name")
                member.pax_headers = {}
                members[_key(member.name)] = member
            # tarfile stops silently at a bad header, and the later members would just seem to be missing. So check
            # that it stopped at the block of zeros that ends an archive.
            archive.seek(tar.offset)
            if archive.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it is cut short, or has a bad header")
    except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError) as error:
        kind = "the tar archive is damaged" if members else "this is not a tar archive"
        raise ImageError(f"{kind}: {error}") from None
    return members


def _decompressor(file: IO[bytes]) -> io.BufferedIOBase | None:
    file.seek(0)
    magic = file.read(10)
    file.seek(0)
    if magic.startswith(GZIP_MAGIC):
        return gzip.GzipFile(fileobj=file, mode="rb")
    if magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
        return bz2.BZ2File(file)
    if magic.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(file)
    if magic.startswith(ZSTD_MAGIC) or _ZSTD_SKIPPABLE_FRAME.match(magic):
        return _ZstdFile(file)
    return None


class _ZstdFile(io.BufferedIOBase):
    """Reports damage as the standard library's readers do. A cut is not reported, but it shows in the tar."""

    def __init__(self, file: IO[bytes]) -> None:
        import zstandard  # here, so that other commands do not load it

        self._damage = zstandard.ZstdError
        decompressor = zstandard.ZstdDecompressor(max_window_size=_MAX_ZSTD_WINDOW)
        self._reader = decompressor.stream_reader(file, read_across_frames=True, closefd=False)

    def read(self, size: int | None = -1) -> bytes:
        try:
            return self._reader.read(-1 if size is None else size)
        except self._damage as error:
            raise OSError(str(error)) from None


def _unpack(source: io.BufferedIOBase, target: IO[bytes]) -> IO[bytes]:
    try:
        header = source.read(tarfile.BLOCKSIZE)
        if not header:
            raise EOFError("it is empty or cut short")
        tarfile.TarInfo.frombuf(header, "utf-8", "replace")  # fail before unpacking what is not a tar
        target.write(header)
        return _copy(source, target)
    except tarfile.TarError:
        raise ImageError("the compressed file does not hold a tar archive") from None
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise ImageError(f"the compressed archive is damaged: {error}") from None


def _copy(source: IO[bytes] | io.BufferedIOBase, target: IO[bytes]) -> IO[bytes]:
    while chunk := source.read(CHUNK_SIZE):
        target.write(chunk)
        if target.tell() > MAX_UNPACKED_SIZE:
            raise ImageError(f"the archive unpacks to more than {format_size(MAX_UNPACKED_SIZE)}")
    return target
