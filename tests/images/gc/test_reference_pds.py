"""Reconciliation against the reference PDS and PLC directory."""

import pytest

from tests.images.gc.helpers import blob, kept, previewed_gc, record_layers, unreported_push
from tests.support.callers import Caller, Image
from tests.support.engines import on_sqlite
from tests.support.user_pds import COLLECTION, manifest_record, rkey_of

pytestmark = on_sqlite


class Account(Caller):
    """Calls the hold with one token from its PDS, as an AppView does."""

    def __init__(self, hold, pds, account, token):
        super().__init__(hold, token, account.did)
        self.pds, self.account = pds, account

    def token(self, lxm=None):
        return self.key

    async def publish(self, image, **names):
        record = manifest_record(image, **names or {"holdDid": self.target.did})
        await self.pds.put_record(self.account, COLLECTION, rkey_of(image), record)

    async def withdraw(self, image):
        await self.pds.delete_record(self.account, COLLECTION, rkey_of(image))


@pytest.fixture
async def hold(start_hold, reference_pds):
    return await start_hold(identity={"plc_url": reference_pds.plc_url})


@pytest.fixture
async def user(hold, reference_pds):
    account = await reference_pds.create_account()
    token = await reference_pds.service_token(account, hold.did, "com.atproto.repo.getRecord")
    return await hold.member(Account(hold, reference_pds, account, token))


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
    needed = moved.blobs | lost.blobs | by_endpoint.blobs | by_layers.blobs
    assert ((await hold.stored()).keys(), await user.used()) == (needed.keys(), 400)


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
    assert (await hold.gc())["deletedBlobs"] == 3
