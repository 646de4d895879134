"""Downloads and pulls are counted in memory and saved in batches. The clock stands still, so no timer saves them."""

import asyncio
import gzip
import json
from collections import Counter

import pytest

from hold.backends import batches
from hold.backends.db.base import database_fault
from hold.base.clock import MINUTE
from hold.base.digest import digest_of
from hold.base.errors import Unavailable
from hold.ops.backup import back_up
from hold.policy.pulls import packs
from tests.policy.metering.helpers import ALL_TIME, attributed, download, usage
from tests.policy.replicas.helpers import outcomes, via
from tests.support.callers import Image
from tests.support.engines import on_postgres, on_sqlite
from tests.support.harness import Harness, eventually
from tests.support.needs import free_port
from tests.support.quota import override
from tests.support.registry import Registry

LAYER = b"x" * 100


@pytest.fixture
async def owner(hold):
    owner = await hold.member(name="ci")
    owner.registry = await Registry.of(owner, "ci/app")
    owner.image = await owner.registry.push(LAYER, tag="v1")
    return owner


@pytest.fixture
async def other(hold, clock, directory):
    """Another replica. With SQLite there can be none, so it is the hold itself."""
    if not hold.app.db.shared:
        yield hold
        return
    server = {"addr": f"127.0.0.1:{free_port()}", "public_url": hold.settings.server.url}
    replica = await Harness(hold.config, clock, directory).start(server=server)
    yield replica
    await replica.stop()


async def saved_egress(hold):
    return await hold.app.db.value("SELECT COALESCE(SUM(bytes), 0) FROM metered_downloads")


async def test_no_way_of_pulling_waits_for_the_writer(hold, owner):
    reader, limited = await hold.member(permissions=["blob:read"]), await hold.member()
    await override(hold, limited, 1, resource="downloads")
    token = (await reader.call("createAccessToken", name="ci", access="read"))["token"]
    lost = await owner.upload(b"lost")
    await hold.app.store.delete([lost], hold.clock.now() + MINUTE)

    async with hold.app.db.write(), asyncio.timeout(20):
        for password in (None, token):
            assert await Registry(hold, "ci/app", password).serves(owner.image, "v1")
        assert await reader.exists(digest_of(LAYER))
        assert await reader.can_pull(owner.image)
        assert (await reader.notify(owner.image, operation="pull", userDid=owner.did))["statsUpdated"]
        assert await outcomes([download(limited, owner, LAYER), reader.download(lost)]) == [
            "QuotaExceeded",
            "BlobNotFound",
        ]

    whole = len(LAYER) + len(owner.image.config)
    assert (await usage(owner))["app"][1] == 3 * whole + 2 * len(owner.image.data)
    assert len((await limited.call("listAuditLog", action="quota.refused"))["entries"]) == 1


async def test_blobs_that_the_database_does_not_know_are_served_without_the_writer(hold, owner):
    async with hold.app.db.write() as tx:
        await tx.run("DELETE FROM blobs")
    async with hold.app.db.write(), asyncio.timeout(20):
        assert await owner.registry.serves(owner.image, "v1")
    await eventually(lambda: hold.app.db.value("SELECT COUNT(*) = 3 FROM blobs"))


@on_sqlite
async def test_a_manifest_that_names_more_than_was_notified_is_served_without_the_writer(hold, owner):
    image = Image.of(b"notified", b"left out")
    await owner.upload_missing(image)
    await owner.upload(image.data)
    await owner.notify(image, manifest=image.manifest | {"layers": image.manifest["layers"][:1]})
    async with hold.app.db.write(), asyncio.timeout(20):
        assert (await owner.registry.get(f"manifests/{image.digest}")).body == image.data
    await eventually(lambda: owner.registry.has_blob(digest_of(b"left out")))


async def test_many_downloads_are_saved_together_when_the_time_is_up(hold, owner, clock):
    commits = hold.app.db.generation
    for _ in range(30):
        await download(owner, owner, LAYER)
    assert await saved_egress(hold) == 0
    assert hold.app.db.generation - commits < 10

    async def is_saved():
        clock.advance(batches.SAVED_WITHIN)
        return await saved_egress(hold)

    assert await eventually(is_saved) == 3000


async def test_a_stop_saves_them(hold, owner):
    assert await owner.registry.serves(owner.image)
    await hold.restart()
    assert await saved_egress(hold) == len(LAYER) + len(owner.image.config) + len(owner.image.data)
    assert await hold.app.db.value("SELECT pulls FROM stats") == 1


async def test_reports_exports_backups_and_erasure_have_what_any_replica_counted(
    hold, other, owner, tmp_path
):
    def download_elsewhere():
        return download(via(other, owner), owner, LAYER)

    await download_elsewhere()
    assert (await usage(owner))["app"][1] == 100

    await download_elsewhere()
    exported = (await owner.call("exportUserData"))["privateData"]["metering"]
    assert [exported[name][0]["bytes"] for name in ("egress", "downloads")] == [200, 200]

    await download_elsewhere()
    await back_up(hold.settings, hold.clock, tmp_path / "backup")
    lines = list(map(json.loads, gzip.decompress((tmp_path / "backup").read_bytes()).splitlines()))
    [start] = [n for n, line in enumerate(lines) if "table" in line and line["table"] == "metered_downloads"]
    assert lines[start + 1][-1] == 300

    await download_elsewhere()
    await owner.call("deleteUserData")
    [erased] = (await hold.operator.call("getUsageReport", **ALL_TIME))["users"]
    assert (erased["userDid"][:11], erased["egressBytes"]) == ("did:erased:", 400)


@on_postgres
async def test_a_batch_that_comes_after_an_erasure_names_nobody(hold, other, owner, monkeypatch):
    assert await Registry(other, "ci/app").serves(owner.image)
    with monkeypatch.context() as patch:
        patch.setattr(hold.app.replicas, "lists_others", lambda: asyncio.sleep(0, False))
        await owner.call("deleteUserData")
    await other.app.batches.save()
    assert await hold.app.db.column("SELECT user_did FROM metered_downloads") == [""]
    assert await hold.app.db.all("SELECT * FROM stats") == []


@on_postgres
async def test_a_partner_gets_nothing_of_an_earlier_download_that_is_saved_later(hold, other, owner):
    await download(other.anonymous, owner, LAYER)
    await owner.delete(owner.image)
    await owner.push(b"seven b", partner="acme")
    await download(other.anonymous, owner, b"seven b")
    assert (await attributed(hold))["app"][1] == 7


@pytest.mark.parametrize("arrives", [True, False])
async def test_a_batch_counts_once_if_its_commit_gets_no_answer(hold, owner, monkeypatch, arrives):
    db, commit = hold.app.db, hold.app.db._commit

    async def unanswered(tx):
        if arrives:
            await commit(tx)
        raise database_fault("the connection broke")

    await hold.app.batches.save()
    await download(owner, owner, LAYER)
    with monkeypatch.context() as patch:
        patch.setattr(db, "_commit", unanswered)
        with pytest.raises(Unavailable):
            await hold.app.batches.save()
    await download(owner, owner, LAYER)
    assert await hold.app.download_meter.this_month(db, owner.did) == 200
    assert (await usage(owner))["app"][1] == 200
    assert await hold.app.download_meter.this_month(db, owner.did) == 200


@on_sqlite
async def test_a_note_that_cannot_be_saved_or_has_no_room_costs_no_others(hold, owner, monkeypatch):
    async def faulty(tx, key, note):
        await tx.run("UPDATE nothing")

    await hold.app.batches.save()
    monkeypatch.setattr(batches, "_MOST_NOTES", 2)
    await download(hold.anonymous, owner, LAYER)
    for key in (1, 2):
        hold.app.batches.note(faulty, key)
    await download(hold.anonymous, owner, LAYER)
    assert (await usage(owner))["app"][1] == 200
    assert (hold.app.batches.dropped, hold.app.batches.unsaved) == (2, 0)


async def test_a_new_hard_limit_counts_the_bytes_that_are_not_saved_yet(hold, owner):
    for _ in range(3):
        await download(owner, owner, LAYER)
    await override(hold, owner, 500, resource="downloads")
    results = await outcomes(download(owner, owner, LAYER) for _ in range(6))
    assert Counter(results) == {None: 2, "QuotaExceeded": 4}


@on_postgres
async def test_bought_pulls_are_spent_exactly_while_a_purchase_is_being_written(hold, other, owner):
    for replica in (hold, other):
        await replica.restart(pulls={"policy": "reject", "authenticated": 2})
    async with hold.app.db.write() as tx:
        await packs.add_pulls(tx, owner.did, 3)

    def pull_from_both():
        return outcomes(download(via(each, owner), owner, owner.image.config) for each in (hold, other) * 6)

    async with hold.app.db.write() as tx, asyncio.timeout(15):
        await packs.add_pulls(tx, owner.did, 4)
        assert Counter(await pull_from_both())[None] == 2 + 3
    assert Counter(await pull_from_both())[None] == 4
