"""Giving a finished file its name as a blob. Everything here blocks.

A hard link does that without copying. If the blobs are a mount of their own, or their file system has no hard links,
the bytes are copied to a draft among the blobs, and the draft is renamed.
"""

import errno
import os
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from hold.backends.blob_stores.disk_files import BLOCK, Draft, sync_directory
from hold.backends.blob_stores.off_loop import file_fault

DRAFTS = "drafts"
"""The directory for such copies, beside the two-digit ones that hold the blobs."""

_CANNOT_LINK = {errno.EXDEV, errno.EPERM, errno.ENOTSUP, errno.ENOSYS}


def place_blob(source: Path, final: Path, *, replace: bool) -> Path:
    """`source` has been synced, and stays. Raises FileNotFoundError if it has gone."""
    if replace and final.is_file():
        _replace(source, final)
    elif not final.is_file():
        source.stat()  # if the upload was discarded, fail here so that it is not taken for a disk fault
        for directory in reversed(final.parents[:2]):
            directory.mkdir(exist_ok=True)
        try:
            if not _link(source, final):
                _copy(source, final)
        except OSError as error:
            if not final.is_file():  # else another upload of the same bytes came first
                with suppress(OSError):
                    final.parent.rmdir()
                raise file_fault(error) from error
    # Sync even if the blob was already there: the upload that placed it may not have synced yet.
    for directory in final.parents[:3]:
        sync_directory(directory)
    return final


def _replace(source: Path, final: Path) -> None:
    second_name = source.with_name(f"replacement-{source.name}")
    second_name.unlink(missing_ok=True)
    if _link(source, second_name):
        try:
            second_name.replace(final)
            return
        except OSError as error:
            second_name.unlink(missing_ok=True)
            if error.errno != errno.EXDEV:
                raise
    _copy(source, final)


def _link(source: Path, name: Path) -> bool:
    try:
        os.link(source, name)
    except OSError as error:
        if error.errno not in _CANNOT_LINK:
            raise
        return False
    return True


def _copy(source: Path, final: Path) -> None:
    drafts = final.parents[2] / DRAFTS
    drafts.mkdir(exist_ok=True)
    with source.open("rb", buffering=0) as file, closing(Draft(drafts)) as draft:
        for block in iter(partial(file.read, BLOCK), b""):
            draft.write(block)
        draft.sync()
        draft.path.replace(final)
