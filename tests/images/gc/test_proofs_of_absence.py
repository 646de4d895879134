"""A PDS such as millipds passes a request for a record that it lacks to an AppView, and so answers 401."""

import pytest
from aiohttp import web

from hold.base.digest import hex_of
from hold.images.pds.proofs import proves_absence
from hold.protocol.repo import mst
from hold.protocol.repo.car import write_car
from hold.protocol.repo.cid import cid_of
from hold.protocol.repo.commit import sign_commit
from hold.protocol.repo.keys import PrivateKey, PublicKey
from hold.protocol.repo.syntax import make_tid
from tests.images.gc.helpers import blob
from tests.protocol.repo.helpers import decode_all, naive_height, naive_tree
from tests.support.engines import on_sqlite
from tests.support.user_pds import COLLECTION

pytestmark = on_sqlite


def proof(pds, user, *, key=None, did=None, age=0, also=(), with_nodes=True):
    paths = [f"{COLLECTION}/{rkey}" for rkey in (*pds.records[user.did], *also)]
    root, nodes = naive_tree({path: cid_of(path.encode()) for path in paths})
    commit = sign_commit(did or user.did, make_tid(pds.revs[user.did] - age), root, key or user.key)
    return write_car(commit.cid, [(commit.cid, commit.block), *(nodes.items() if with_nodes else ())])


async def test_only_a_sound_proof_frees_the_usage(hold, pds, user):
    kept, deleted = await user.push(blob()), await user.push(blob())
    pds.put(user, kept)
    pds.put(user, deleted)
    await hold.gc()
    pds.delete(user, deleted)

    async def get_record(request):
        if request.path.endswith("sync.getRecord"):
            return web.Response(body=car, content_type="application/vnd.ipld.car")
        return None if request.query["rkey"] in pds.records[user.did] else web.Response(status=401)

    pds.inject(get_record, "getRecord")
    for car in (  # noqa: B007
        proof(pds, user, key=PrivateKey.generate()),
        proof(pds, user, did="did:web:other.test"),
        proof(pds, user, age=1),
        proof(pds, user, also=[hex_of(deleted.digest)]),
        proof(pds, user, with_nodes=False),
        proof(pds, user)[:-1],
        b"",
    ):
        report = await hold.gc()
        assert (report["reconciled"]["failed"], await user.used()) == (1, 200)
    car = proof(pds, user)
    await hold.gc()
    assert (await user.used(), await user.trash()) == (100, {deleted.digest: "absent"})


async def test_a_proof_of_unknown_age_frees_nothing(hold, pds, user):
    image = await user.push(blob())
    from_before_the_push = proof(pds, user)
    pds.put(user, image)

    async def stale(request):
        if request.path.endswith("listRecords"):
            return web.json_response({"records": []})
        is_proof = request.path.endswith("sync.getRecord")
        return web.Response(body=from_before_the_push) if is_proof else web.Response(status=503)

    pds.fail("getRepoStatus", 501, "MethodNotImplemented")
    pds.inject(stale, "listRecords")
    pds.inject(stale, "getRecord")
    assert ((await hold.gc())["reconciled"]["failed"], await user.used()) == (1, 100)


def test_a_proof_may_end_at_the_height_of_its_key(engine):
    """millipds leaves out the lower nodes, in which the key cannot be."""
    key, did, paths = PrivateKey.generate(), "did:web:user.test", [f"{COLLECTION}/{n}" for n in range(400)]
    present = {path: cid_of(path.encode()) for path in paths[::2]}
    root, blocks = naive_tree(present)
    nodes, commit = decode_all(blocks), sign_commit(did, make_tid(1), root, key)
    top = max(map(naive_height, present))

    def is_proved(path, lowest):
        shown = mst.prove(root, path, nodes)[1][: max(top - lowest + 1, 0)]
        car = write_car(commit.cid, [(each.cid, each.block) for each in (commit, *shown)])
        return proves_absence(car, did, key.public, path, "")

    for path in paths:
        height = min(naive_height(path), top)
        assert is_proved(path, height) == (path not in present)
        if path in present:
            assert not is_proved(path, height + 1)


@pytest.mark.parametrize("rkey", ["here", "absent"])
async def test_the_reference_pds_gives_such_proofs(engine, reference_pds, rkey):
    account = await reference_pds.create_account()
    await reference_pds.put_record(account, COLLECTION, "here", {})
    params = {"did": account.did, "collection": COLLECTION, "rkey": rkey}
    car = await reference_pds.call("com.atproto.sync.getRecord", params=params)
    key = PublicKey.from_did_key(await reference_pds.did_key(account))
    assert proves_absence(car, account.did, key, f"{COLLECTION}/{rkey}", "") == (rkey == "absent")


async def test_a_pds_may_redirect_to_a_manifests_bytes(hold, pds, user):
    image = await user.push(blob())
    pds.publish(user, image)

    async def redirect(request):
        return web.Response(status=302, headers={"Location": f"{request.path_qs}&stored=1"})

    pds.inject(redirect, "getBlob", times=1)
    found = await hold.app.pdses.find(user.did, fresh=False)
    assert await found.blob(*pds.blobs) == image.data
