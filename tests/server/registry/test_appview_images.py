"""Images that came through an AppView, whose manifests and tags are in their owner's PDS."""

import asyncio
import os
import re

import pytest

from hold.backends.db.migrate import bundled_migrations
from hold.base.clock import MINUTE, SECOND
from hold.images.manifest_copies import ManifestCopier
from tests.ops.helpers import faults, run_sql
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.harness import eventually, merged
from tests.support.images import Layout, files_in
from tests.support.registry import Registry
from tests.support.terminal import Terminal
from tests.support.user_pds import StandInPds, tag_record


@pytest.fixture
def config(config, monkeypatch):
    """Nothing reads the PDS unless a test asks for that."""

    async def idle(_):
        pass

    monkeypatch.setattr(ManifestCopier, "run", idle)
    return merged(config, {"gc": {"enabled": False}})


@pytest.fixture
async def app(user):
    return await Registry.of(user, user.did.replace(":", "-") + "/app")


async def through_appview(pds, user, *tags, layer=None):
    image = Image.of(layer or os.urandom(20))
    await user.upload_missing(image)
    pds.publish(user, image, *tags)
    await user.notify(image)
    return image


def write_tag(pds, user, image, tag, key=None, **fields):
    pds.tags[user.did][key or f"app_{tag}"] = tag_record(user, image, tag) | fields


async def test_it_is_pulled_at_once_and_later_while_the_pds_is_down(hold, pds, user, app, clock):
    image = await through_appview(pds, user, "v1", "latest")
    assert await app.serves(image, "v1")
    pds.fail()
    await hold.restart()
    clock.advance(10 * MINUTE)
    assert await app.serves(image, "latest") and await app.serves(image)
    assert await app.tags() == ["latest", "v1"]
    assert (await user.call("getManifest", userDid=user.did, repository="app", reference="v1"))["tags"] == [
        "latest",
        "v1",
    ]


async def test_the_background_copy_is_enough_and_without_one_the_client_is_told_to_wait(hold, pds, user, app):
    copied = await through_appview(pds, user, "v1")
    await hold.app.copier.copy_due()
    uncopied = await through_appview(pds, user, "v2")
    pds.fail()
    assert await app.serves(copied, "v1")
    assert (await app.get(f"manifests/{uncopied.digest}")).kind == (503, "UNAVAILABLE")


async def test_tags_are_read_again_after_a_minute_or_a_notification(pds, user, app, clock):
    first = await through_appview(pds, user, "latest")
    assert await app.tagged("latest") == first.digest
    second = await through_appview(pds, user, "latest")
    assert await app.tagged("latest") == second.digest
    write_tag(pds, user, first, "latest")
    clock.advance(59 * SECOND)
    pds.calls.clear()
    assert (await app.tagged("latest"), pds.calls) == (second.digest, [])
    clock.advance(2 * SECOND)
    assert await app.tagged("latest") == first.digest
    del pds.tags[user.did]["app_latest"]
    clock.advance(2 * MINUTE)
    assert await app.tagged("latest") is None


@on_sqlite
async def test_a_pds_that_hangs_is_asked_once_and_what_was_last_seen_is_served(pds, user, app, clock):
    old, new = await through_appview(pds, user, "v1"), await through_appview(pds, user)
    await app.tagged("v1")
    write_tag(pds, user, new, "v1")
    released = asyncio.Event()

    async def hang(_):
        await released.wait()

    pds.inject(hang, "listRecords")
    pds.calls.clear()
    clock.advance(2 * MINUTE)
    assert await asyncio.gather(*(app.tagged("v1") for _ in range(5))) == [old.digest] * 5
    assert pds.calls.count(("listRecords", user.did)) == 1
    released.set()

    async def has_moved():
        return await app.tagged("v1") == new.digest

    await eventually(has_moved)


async def test_tag_records_of_either_form_under_any_key(pds, user, app):
    first, second = await through_appview(pds, user), await through_appview(pds, user)
    pds.tags[user.did]["3kabc"] = {"repository": "app", "tag": "old", "manifestDigest": first.digest}
    write_tag(pds, user, second, "twice", "a", updatedAt="2026-02-01T00:00:00Z")
    write_tag(pds, user, first, "twice", "b", updatedAt="2026-01-01T00:00:00Z")
    write_tag(pds, user, Image.of(b"on another hold"), "away")
    assert [await app.tagged(tag) for tag in ("old", "twice", "away")] == [first.digest, second.digest, None]


async def test_of_a_tag_written_both_ways_the_last_change_wins(hold, pds, user, app, clock):
    theirs = await through_appview(pds, user, "v1")
    ours = await app.push(b"direct", tag="v1")
    clock.advance(2 * MINUTE)
    await hold.gc(graceSeconds=3600)
    assert (await app.tagged("v1"), await app.tags()) == (ours.digest, ["v1"])
    write_tag(pds, user, theirs, "v1", updatedAt="2026-03-01T00:00:00Z")
    clock.advance(2 * MINUTE)
    assert (await app.tagged("v1"), await app.tags()) == (theirs.digest, ["v1"])
    del pds.tags[user.did]["app_v1"]
    clock.advance(2 * MINUTE)
    assert await app.tagged("v1") is None
    assert not await faults(hold)


async def test_an_earlier_push_that_is_read_late_does_not_take_the_tag(pds, user, app, clock):
    await through_appview(pds, user, "v1")
    pds.fail()
    clock.advance(SECOND)
    ours = await app.push(b"direct", tag="v1")
    pds.heal()
    clock.advance(2 * MINUTE)
    assert await app.tagged("v1") == ours.digest
    assert await app.tagged((await through_appview(pds, user, "v1")).digest) == await app.tagged("v1")


async def test_a_tag_deleted_here_stays_hidden_until_its_record_changes(hold, pds, user, app, clock):
    image = await through_appview(pds, user, "v1", "v2")
    assert await app.delete("manifests/v1") == 202
    clock.advance(2 * MINUTE)
    await hold.gc(graceSeconds=3600)
    assert await app.tags() == ["v2"]
    write_tag(pds, user, image, "v1", updatedAt="2026-03-01T00:00:00Z")
    clock.advance(2 * MINUTE)
    assert await app.tags() == ["v1", "v2"]


async def test_tags_outlast_a_move_to_a_pds_that_has_no_records_yet(hold, pds, user, app, clock, directory):
    image = await through_appview(pds, user, "v1")
    assert await app.serves(image, "v1")
    async with StandInPds() as empty:
        directory.register(user.key, did=user.did, pds=empty.url)
        for _ in range(2):
            clock.advance(120 * MINUTE)
            assert await app.serves(image, "v1")
            assert ("listRecords", user.did) in empty.calls
            await hold.gc()


async def test_only_bytes_that_hash_to_the_digest_are_served(pds, user, app):
    image = await user.push(b"layer")
    pds.publish(user, image, "v1", data=Image.of(b"other").data)
    assert (await app.get("manifests/v1")).kind == (404, "MANIFEST_UNKNOWN")


@pytest.mark.parametrize("direct", [False, True])
async def test_whatever_the_bytes_name_is_referenced_and_charged(hold, pds, user, app, direct):
    image = Image.of(b"layer")
    await user.upload_missing(image)
    await user.upload(image.data) if direct else pds.publish(user, image)
    await user.notify(image, manifest=image.manifest | {"layers": []}, direct=direct)
    assert await user.used() == 0
    assert await app.serves(image)
    await hold.gc(reconcile=False)
    assert (await user.used(), await app.serves(image)) == (5, True)


@on_sqlite
async def test_an_image_pushed_in_each_way_is_pulled_in_both_and_charged_alike(storage, hold, pds, tmp_path):
    image = Image.of(os.urandom(300_000), os.urandom(10), config=b'{"os":"linux"}')
    layout = Layout(tmp_path / "image")
    for data in image.blobs.values():
        layout.blob(data)
    layout.list(layout.blob(image.data, image.manifest["mediaType"]), "v1")
    by_appview, by_registry = (
        await hold.member(hold.stranger(pds=pds.url), name="appview"),
        await hold.member(name="ci"),
    )
    await by_appview.upload_missing(image)
    pds.publish(by_appview, image, "v1")
    await by_appview.notify(image)
    await Terminal(hold).json("push", layout.path, "app:v1")
    registry = await Registry.of(by_registry, "ci/app")
    await registry.push_image(image, "v1")

    for name, user in {"appview": by_appview, "captain": hold.operator, "ci": by_registry}.items():
        for number, reference in enumerate((":v1", f"@{image.digest}")):
            await Terminal(hold).json(
                "pull", "--user", user.did, f"app{reference}", pulled := tmp_path / f"{name}{number}"
            )
            assert files_in(pulled / "blobs") == files_in(layout.path / "blobs")
            assert await registry.at(f"{name}/app").serves(image, reference[1:])
        quota = await user.quota()
        assert (quota["used"], quota["uniqueBlobs"], quota["pending"]) == (300_010, 2, 0)


async def test_pushing_an_old_image_again_does_not_win_back_its_tag(pds, user, app, clock):
    await through_appview(pds, user)
    old = await app.push(b"old", tag="latest")
    clock.advance(MINUTE)
    new = await through_appview(pds, user, "latest")
    clock.advance(SECOND)
    pds.publish(user, old, "previous")
    await user.notify(old)
    assert await app.tagged("latest") == new.digest


async def test_a_tag_deleted_before_the_pds_could_be_read_stays_deleted(pds, user, app, clock):
    await through_appview(pds, user, "latest")
    pds.fail()
    await app.push(b"direct", tag="latest")
    assert await app.delete("manifests/latest") == 202
    pds.heal()
    for _ in range(2):
        clock.advance(2 * MINUTE)
        assert await app.tags() == []


async def test_a_deleted_images_tags_neither_return_with_a_push_nor_block_a_restore(pds, user, app, clock):
    earlier = await app.push(b"earlier", tag="latest")
    assert await app.delete(f"manifests/{earlier.digest}") == 202
    clock.advance(SECOND)
    image = await through_appview(pds, user, "latest", "v2")
    assert await app.tagged("latest") == image.digest
    assert await app.delete(f"manifests/{image.digest}") == 202
    await user.restore(earlier)
    await app.push_image(image, "debug")
    assert (await app.tags(), await app.tagged("latest")) == (["debug", "latest"], earlier.digest)


async def test_a_direct_push_does_not_make_the_next_pull_read_the_pds(hold, pds, user, app):
    await through_appview(pds, user, "v1")
    await hold.app.copier.copy_due()
    await app.tagged("v1")
    pds.calls.clear()
    assert ((await app.push(b"direct", tag="v2")).digest, pds.calls) == (await app.tagged("v2"), [])


async def test_an_upgrade_keeps_a_tag_that_was_pushed_here_after_the_appviews(hold, pds, user, app, clock):
    await through_appview(pds, user, "v1")
    pds.fail()
    clock.advance(SECOND)
    ours = await app.push(b"direct", tag="v1")
    [filling] = re.findall(r"INSERT INTO own_tag_changes[^;]*", bundled_migrations()[11])
    await run_sql(hold, "DELETE FROM own_tag_changes", filling)
    pds.heal()
    clock.advance(2 * MINUTE)
    assert await app.tagged("v1") == ours.digest


@pytest.mark.parametrize("is_direct", [True, False])
async def test_a_push_elsewhere_does_not_make_an_unread_tag_newer(pds, user, app, clock, is_direct):
    theirs = await through_appview(pds, user, "latest")
    pds.fail()
    clock.advance(SECOND)
    ours = await app.push(b"direct", tag="latest")
    clock.advance(SECOND)
    elsewhere = app.at(app.name + "2")
    await (elsewhere.push_image(theirs, "backup") if is_direct else user.notify(theirs, "app2", tag="backup"))
    pds.heal()
    clock.advance(2 * MINUTE)
    assert await app.tagged("latest") == ours.digest


@pytest.mark.parametrize("way_back", ["push", "restore"])
async def test_an_image_that_comes_back_leaves_its_old_tag_to_a_push_that_is_not_read_yet(
    pds, user, app, clock, way_back
):
    old = await through_appview(pds, user, "latest")
    assert await app.serves(old, "latest")
    pds.delete(user, old)
    assert await app.delete(f"manifests/{old.digest}") == 202
    clock.advance(SECOND)
    new = await through_appview(pds, user, "latest")
    clock.advance(SECOND)
    await (app.push_image(old) if way_back == "push" else user.restore(old))
    assert await app.tagged("latest") == new.digest
