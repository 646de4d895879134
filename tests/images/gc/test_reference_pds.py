"""Reconciliation against the reference PDS and PLC directory."""

import pytest

from hold.base.clock import DAY
from tests.images.gc.helpers import blob, kept, previewed_gc, record_layers, unreported_push
from tests.support.alerts import alerted
from tests.support.callers import Caller, Image
from tests.support.engines import on_sqlite
from tests.support.images import files_in
from tests.support.terminal import Terminal
from tests.support.user_pds import COLLECTION, TAGS, manifest_record, rkey_of, tag_record


class Account(Caller):
    """Calls the hold with one token from its PDS, as an AppView does."""

    def __init__(self, hold, pds, account, token):
        super().__init__(hold, token, account.did)
        self.pds, self.account = pds, account

    def token(self, lxm=None):
        return self.key

    async def publish(self, image, **names):
        record = manifest_record(image, **names or {"holdDid": self.target.did})
        record["manifestBlob"] = await self.pds.upload_blob(self.account, image.data)
        return await self.pds.put_record(self.account, COLLECTION, rkey_of(image), record)

    async def write_profile(self):
        await self.pds.put_record(
            self.account, "app.bsky.actor.profile", "self", {"displayName": blob(4).hex()}
        )

    async def withdraw(self, image):
        await self.pds.delete_record(self.account, COLLECTION, rkey_of(image))


@pytest.fixture
async def hold(start_hold, reference_pds, hooks):
    return await start_hold(identity={"plc_url": reference_pds.plc_url}, alerts=hooks.settings)


@pytest.fixture
async def user(hold, reference_pds):
    account = await reference_pds.create_account()
    token = await reference_pds.service_token(account, hold.did, "com.atproto.repo.getRecord")
    return await hold.member(Account(hold, reference_pds, account, token))


@on_sqlite
async def test_the_ledger_follows_the_pds(hold, user):
    deleted, moved = await user.push(blob()), await user.push(blob())
    lost, by_endpoint, by_layers = [await unreported_push(user, blob()) for _ in range(3)]
    await record_layers(user, by_layers)
    for image in (deleted, lost, by_layers):
        await user.publish(image)
    await user.publish(by_endpoint, holdEndpoint=hold.settings.server.url)
    await user.publish(moved, holdDid="did:web:other.test")
    await user.withdraw(deleted)
    # A full page of other holds' manifests, which are listed first.
    elsewhere = [Image((), b"{}", f"sha256:{'f' * 60}{number:04}") for number in range(100)]
    writes = [
        {
            "$type": "com.atproto.repo.applyWrites#create",
            "collection": COLLECTION,
            "rkey": rkey_of(image),
            "value": manifest_record(image, holdDid="did:web:other.test"),
        }
        for image in elsewhere
    ]
    body = {"repo": user.did, "writes": writes}
    await user.pds.call("com.atproto.repo.applyWrites", account=user.account, body=body)

    report = await previewed_gc(hold)
    assert report["reconciled"] == {"users": 1, "failed": 0, "recorded": 3, "removed": 1, "skipped": 0}
    live = (moved, lost, by_endpoint, by_layers)
    needed = {digest for image in live for digest in (image.digest, *image.blobs)}
    assert ((await hold.stored()).keys(), await user.used()) == (needed | deleted.blobs.keys(), 400)
    assert await user.trash() == {deleted.digest: "absent"}


@on_sqlite
async def test_a_deactivated_account_keeps_everything_until_it_is_back(hold, user):
    image = await user.push(blob())
    pending = await user.upload(blob())
    await user.pds.deactivate(user.account)
    report = await previewed_gc(hold)
    assert kept(report) == {"referenced": 2, "owner-not-reconciled": 1}
    assert "not active (deactivated)" in report["errors"][0]
    assert (await hold.stored()).keys() == {*image.blobs, pending}

    await hold.http.post(
        f"{user.pds.url}/xrpc/com.atproto.server.activateAccount",
        headers={"Authorization": f"Bearer {user.account.access_token}"},
        raise_for_status=True,
    )
    await user.write_profile()
    assert ((await hold.gc())["deletedBlobs"], await user.trash()) == (1, {image.digest: "absent"})


@pytest.mark.parametrize("has_profile", [False, True], ids=["empty", "with a profile"])
async def test_an_account_that_moves_before_its_repo_does_loses_nothing(
    hold, storage, user, second_reference_pds, has_profile
):
    image = await user.push(blob())
    await user.publish(image)
    car = await user.pds.call("com.atproto.sync.getRepo", params={"did": user.did})
    user.account, user.pds = await user.pds.move(user.account, second_reference_pds), second_reference_pds
    if has_profile:
        await user.write_profile()

    for _ in range(3):
        hold.clock.advance(8 * DAY)
        await hold.gc()
        assert await hold.operator.can_pull(image)
    assert (await hold.anonymous.call("getQuota", did=user.did))["used"] == 100
    assert await alerted(hold, "manifests.suspect") == ["operator"]

    await user.pds.import_repo(user.account, car)
    report = await hold.gc()
    assert (report["warnings"], report["errors"], report["reconciled"]["removed"]) == ([], [], 0)
    assert await hold.operator.can_pull(image)
    assert (await hold.operator.call("listUnreconciled"))["users"] == []


async def test_a_record_that_its_pds_takes_down_and_puts_back_brings_its_image_back(hold, storage, user):
    await user.write_profile()
    image = await user.push(blob())
    record = await user.publish(image)
    await user.pds.take_down_record(record, applied=True)
    for _ in range(2):
        await hold.gc()
    assert (await user.used(), await user.can_pull(image)) == (0, False)

    await user.pds.take_down_record(record, applied=False)  # which does not change the repo's revision
    await hold.gc()
    assert (await user.used(), await user.can_pull(image), await user.trash()) == (100, True, {})


@on_sqlite
async def test_an_image_whose_record_was_deleted_is_restored_with_its_bytes_and_tag(hold, user, tmp_path):
    await user.write_profile()
    image = await user.push(blob())
    await user.publish(image)
    await user.pds.put_record(user.account, TAGS, "app_v1", tag_record(user, image, "v1"))
    await hold.gc()
    await user.withdraw(image)
    await user.pds.delete_record(user.account, TAGS, "app_v1")
    await hold.gc()

    terminal = Terminal(hold)
    await terminal.json("trash", "restore", "app:v1", "--user", user.did)
    await terminal.json("pull", "app:v1", tmp_path / "pulled", "--user", user.did)
    assert set(files_in(tmp_path / "pulled/blobs").values()) == {image.data, *image.blobs.values()}


@on_sqlite
async def test_a_deletion_sticks_until_the_record_is_written_anew(hold, user):
    image = await user.push(blob())
    await user.publish(image)
    assert (await user.delete(image))["recordRemains"]
    await hold.gc(graceSeconds=3600)
    assert await user.used() == 0
    await user.publish(image, holdDid=hold.did, createdAt="2026-02-02T00:00:00Z")
    await hold.gc(graceSeconds=3600)
    assert await user.used() == 100
