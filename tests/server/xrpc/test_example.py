import os

import pytest

from hold.base.clock import DAY
from hold.base.digest import digest_of

MB = 1024 * 1024


@pytest.mark.parametrize(("engine", "storage"), [("sqlite", "disk"), ("postgres", "s3")], indirect=True)
async def test_two_users_share_layers_and_gc_takes_only_what_one_deleted(hold, storage):
    a, b, c, d, e = (os.urandom(MB) * 100 for _ in range(5))
    first, second = await hold.member(), await hold.member()

    deleted = await first.push(a, b, c)
    assert await first.used() == 300 * MB
    kept = await first.push(a, b, d)
    assert await first.used() == 400 * MB
    assert len(await hold.records("layer")) == 6
    shared = await second.push(a, e)
    assert await second.used() == 200 * MB
    before = await hold.stored()
    assert sum(size for size in before.values() if size > MB) == 500 * MB

    assert (await first.delete(deleted))["deleted"] == 3
    assert await first.used() == 300 * MB
    await hold.restart(gc={"enabled": False})
    assert (await hold.operator.call("runGc"))["deletedBlobs"] == 0
    hold.clock.advance(DAY)
    report = await hold.operator.call("runGc")

    assert (report["deletedBlobs"], report["reclaimedBytes"]) == (2, 100 * MB + len(deleted.config))
    after = await hold.stored()
    assert before.keys() - after.keys() == {digest_of(c), digest_of(deleted.config)}
    assert after.keys() == kept.blobs.keys() | shared.blobs.keys()
    assert await second.used() == 200 * MB
