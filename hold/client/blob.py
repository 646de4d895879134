"""Bytes to upload, and the check that bytes are what their digest says."""

import hashlib
import io
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

from hold.base.digest import Algorithm, algorithm_of, digest_from_hex, digest_of
from hold.client.errors import DigestMismatch

CHUNK_SIZE = 1024**2

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
Progress = Callable[[int], None]
"""Called with the number of a blob's bytes that have been transferred so far."""


@dataclass(frozen=True)
class Blob:
    """`open` gives a new blocking stream of the bytes each time. It is read once, in order."""

    digest: str
    size: int
    open: Opener

    @classmethod
    def from_bytes(cls, data: bytes, *, algorithm: Algorithm = "sha256") -> Self:
        return cls(digest_of(data, algorithm), len(data), lambda: io.BytesIO(data))

    @classmethod
    def from_path(cls, path: str | os.PathLike[str], *, algorithm: Algorithm = "sha256") -> Self:
        """Blocks while it hashes the file."""
        return cls.from_opener(lambda: Path(path).open("rb"), algorithm=algorithm)

    @classmethod
    def from_opener(cls, opener: Opener, *, algorithm: Algorithm = "sha256") -> Self:
        """Blocks while it hashes the stream."""
        hasher, size = hashlib.new(algorithm), 0
        with opener() as stream:
            while chunk := stream.read(CHUNK_SIZE):
                hasher.update(chunk)
                size += len(chunk)
        return cls(digest_from_hex(hasher.hexdigest()), size, opener)


class Verifier:
    def __init__(self, digest: str, max_size: int | None) -> None:
        self.size = 0
        self._digest = digest
        self._max_size = max_size
        self._hasher = hashlib.new(algorithm_of(digest))

    def add(self, chunk: bytes) -> None:
        self.size += len(chunk)
        if self._max_size is not None and self.size > self._max_size:
            raise DigestMismatch(f"{self._digest} has more than the {self._max_size} bytes expected")
        self._hasher.update(chunk)

    def finish(self) -> None:
        actual = digest_from_hex(self._hasher.hexdigest())
        if actual != self._digest:
            raise DigestMismatch(f"{self._digest} is damaged: its {self.size} bytes hash to {actual}")
