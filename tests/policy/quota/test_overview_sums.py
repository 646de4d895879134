"""How the overview's figures add up, and the free space of a disk."""

import os
import shutil
import subprocess

import pytest

from hold.base.byte_sums import terms_of
from hold.base.clock import MINUTE
from hold.base.digest import digest_of
from tests.server.console.surfer import sign_in
from tests.support.alerts import alerts
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB
from tests.support.terminal import Terminal


async def test_every_stored_byte_is_in_one_term_and_the_terms_add_up(hold, storage):
    first, second = await hold.member(), await hold.member()
    shared = os.urandom(1000)
    for user, size in ((first, 1), (first, 2), (second, 4)):
        await user.push(shared, os.urandom(size), direct=True)
    await first.push(os.urandom(8), direct=True, repository="other")
    trashed = await first.push(os.urandom(16), direct=True, repository="trashed", tag="v1")
    await first.call("removeImages", olderThanSeconds=0, repositories=["trashed"])
    await second.delete(await second.push(os.urandom(32), direct=True))
    await hold.operator.call(
        "takeDown", manifest=second.uri((await second.push(os.urandom(64), direct=True)).digest)
    )
    await second.upload(os.urandom(128))

    overview = await hold.operator.call("getOverview")

    config = len(trashed.config)
    assert {term.name: term.size for term in terms_of(overview)} == {
        "All images": 3015,
        "Saved within users": 1000,
        "Used": 2015,
        "Saved between users": 1000,
        "Configs and manifests": 4 * config,
        "Pending": 128,
        "Trash": 16 + config,
        "Waiting for GC": 32 + config,
        "Taken down": 64 + config,
        "Physical": sum((await hold.stored()).values()),
    }
    assert overview["savedBytes"] == 2000 and ("disk" in overview) == (not storage)
    require_sums(overview)
    assert "+ Waiting for GC 72 B not needed, and deleted after the grace period" in await Terminal(
        hold
    ).lines("overview")


async def test_they_add_up_when_storage_has_lost_a_layer(hold):
    image = await hold.operator.push(b"lost", direct=True)
    hold.app.store.path(digest_of(b"lost")).unlink()
    await hold.gc()
    overview = await hold.operator.call("getOverview")
    assert (overview["missingBytes"], overview["physicalBytes"]) == (4, len(image.config))
    require_sums(overview)


def require_sums(overview):
    total = 0
    for sign, name, size, _ in terms_of(overview):
        total += {"": size, "+": size, "-": -size, "=": 0}[sign]
        assert sign != "=" or total == size, name


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    command = [shutil.which("mount") or "mount", "-t", "tmpfs", "-o", "size=10m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True, check=False).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@on_sqlite
async def test_the_operator_is_alerted_before_the_disk_is_full(small_disk, start_hold, hooks, clock):
    hold = await start_hold(
        storage={"root_dir": str(small_disk)}, alerts=hooks.settings | {"low_space": "20%"}
    )
    await hold.operator.push(os.urandom(MIB), direct=True)
    await hold.app.disk_space.watch()
    assert await alerts(hold, "storage.low_space") == []

    (small_disk / "other").write_bytes(bytes(15 * MIB // 2))
    clock.advance(MINUTE)
    [(recipient, data)] = await eventually(lambda: alerts(hold, "storage.low_space"))

    assert (recipient, data["totalBytes"], data["freeBytes"]) == (
        "operator",
        10 * MIB,
        shutil.disk_usage(small_disk).free,
    )
    assert "The disk is nearly full" in (await (await sign_in(hold.operator)).get("/admin")).text
    assert any("nearly full" in line for line in await Terminal(hold).lines("overview"))
    await hold.app.disk_space.watch()
    assert len(await alerts(hold, "storage.low_space")) == 1
    (small_disk / "more").write_bytes(bytes(MIB))
    await hold.app.disk_space.watch()
    assert len(await alerts(hold, "storage.low_space")) == 2
