"""Retention across a kill, a restore, an upgrade and an import."""

import asyncio
import io
import os
import re
from contextlib import suppress

import aiohttp

from hold.backends.db.migrate import bundled_migrations
from hold.ops.backup import back_up
from hold.ops.car_import import import_car
from hold.ops.restore import restore
from tests.images.cleanup.helpers import checked, digests, keep, would_go
from tests.ops.helpers import faults, run_sql
from tests.support.alerts import audited
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.xrpc import export, push_index

IMAGES = 150


async def test_a_killed_run_leaves_each_image_whole_and_the_next_one_finishes(start_process):
    hold = await start_process()
    user, children = await hold.member(), {}

    async def push(number):
        child = await user.push(os.urandom(10), direct=True)
        index = await push_index(user, child, direct=True, tag=f"old-{number}")
        children[index.digest] = child.digest

    for start in range(0, IMAGES, 30):
        await asyncio.gather(*map(push, range(start, start + 30)))
    await keep(user, keepTags=["v*"])

    async def has_begun():
        return await user.used() < 10 * IMAGES

    running = asyncio.create_task(user.call("runRetention"))
    await eventually(has_begun)
    await hold.kill()
    with suppress(aiohttp.ClientError):  # On a busy machine, the run may have ended first.
        await running
    await hold.start()

    trash = await user.trash()
    gone = children.keys() & trash.keys()
    assert gone and trash.keys() == gone | {children[index] for index in gone}
    assert {entry["detail"]["digest"] for entry in await audited(hold, "retention.removed")} <= gone
    assert (await checked(user, "runRetention"))["images"] == IMAGES - len(gone)
    assert (await user.used(), await faults(hold)) == (0, [])


@on_sqlite
async def test_a_restored_hold_runs_no_policy_by_itself_until_it_is_adopted(hold, ci, app, tmp_path):
    await app.image("v1")
    await app.image("v2")
    await keep(ci, keepLast=1)
    await back_up(hold.settings, hold.clock, file := tmp_path / "backup")
    await hold.stop()
    await restore(hold.settings, hold.clock, io.BytesIO(file.read_bytes()), force=True)
    await hold.start()
    await hold.app.cleanup.run_everyones_policies()
    assert await ci.used() == 200
    await hold.operator.call("adoptStorage")
    await hold.app.cleanup.run_everyones_policies()
    assert await ci.used() == 100


async def test_an_upgrade_does_not_take_a_push_to_another_repository_for_one_here(hold, ci, app):
    promoted, newest = await app.image("v1"), await app.image("v2")
    await app.at("ci/prod").push_image(promoted, "v1")
    rolled_back, newer = await app.at("ci/web").image("v1"), await app.at("ci/web").image("v2")
    await app.at("ci/web").push_image(rolled_back, "latest")
    [filling] = re.findall(r"INSERT INTO manifest_times[^;]*", bundled_migrations()[12])
    await run_sql(hold, "DELETE FROM manifest_times", filling)
    await keep(ci, keepLast=1)
    assert await would_go(ci) == digests(promoted, newer) and await app.serves(newest)


async def test_an_import_keeps_the_times_that_it_has_and_warns_of_a_tiers_policy(hold, ci, app, tmp_path):
    await hold.restart(quota={"tiers": {"free": {"quota": "1GB", "retention": {"keep_last": 1}}}})
    good, bad = await app.image("v1"), await app.image("v2")
    await app.push_image(good, "latest")
    await keep(ci, keepLast=1)
    car = await export(hold)
    await hold.stop()
    outcome = await import_car(hold.settings, hold.clock, io.BytesIO(car), force=True)
    await hold.start()
    assert await would_go(ci) == digests(bad)
    assert any("default retention policy" in warning for warning in outcome.warnings)
