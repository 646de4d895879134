"""Blobs on another file system than the uploads, where no hard link reaches."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest

from hold.backends.blob_stores.disk import DiskStore
from hold.backends.blob_stores.layout import ALL_BLOBS
from hold.base.digest import digest_of
from tests.backends.blob_stores.helpers import MIB, NO_DEADLINE, listed, put, random_bytes, read, stage

DATA = random_bytes(3 * MIB)


@pytest.fixture
def mount(tmp_path):
    for place in ("/dev/shm", "/var/tmp"):
        if os.access(place, os.W_OK) and os.stat(place).st_dev != tmp_path.stat().st_dev:
            with tempfile.TemporaryDirectory(dir=place) as mount:
                yield Path(mount)
            return
    pytest.skip("needs a second file system")


@pytest.fixture
async def disk(tmp_path, mount, signer, clock):
    (tmp_path / ALL_BLOBS).parent.mkdir(parents=True)
    (tmp_path / ALL_BLOBS).symlink_to(mount)
    store = DiskStore(tmp_path, signer, clock)
    await store.open()
    return store


def files_in(directory):
    return [path for path in directory.rglob("*") if path.is_file()]


async def test_blobs_are_published_put_and_replaced(disk, mount):
    digests = [await put(disk, DATA), digest_of(b"small")]
    await disk.put(digests[1], b"damaged")
    await disk.put(digests[1], b"small", replace=True)
    disk.path(digests[0]).write_bytes(b"damaged")
    upload, parts = await stage(disk, DATA)
    await disk.publish(upload, await disk.assemble(upload, parts), replace=True)
    assert [await read(disk, digest) for digest in digests] == [DATA, b"small"]
    assert [blob.digest for blob in await listed(disk)] == sorted(digests)
    assert len(files_in(mount)) == 2


async def test_a_copy_that_a_crash_left_is_swept_when_it_is_old(disk, mount):
    digest = await put(disk, DATA)
    (mount / "sha256/drafts/draft-1").write_bytes(DATA)
    assert await disk.sweep_uploads(0, frozenset(), dry_run=False) == 0
    assert await disk.sweep_uploads(NO_DEADLINE, frozenset(), dry_run=False) == 1
    assert files_in(mount) == [disk.path(digest).resolve()]


async def test_the_fuller_device_is_reported(disk, mount, monkeypatch):
    real = shutil.disk_usage
    nearly_full = real(mount)._replace(used=999, free=1)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda path: nearly_full if "blobs" in path.parts[-2:] else real(path)
    )
    assert (await disk.space()).total == 1000
