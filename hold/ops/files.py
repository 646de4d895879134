"""Writing a file that holds secrets or the only copy of something. It is private, and never left half written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from hold.backends.blob_stores.disk_files import sync_directory
from hold.base.errors import SetupError


@contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """Yield a temporary file of mode 0600. It replaces `path` once the block has ended and the bytes are on disk."""
    if path.exists() and not path.is_file():
        raise SetupError(f"{path} is not a regular file")
    try:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    except OSError as error:
        raise SetupError(f"cannot write to {path.parent}: {error.strerror}") from None
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    sync_directory(path.parent)
