import io
import random

import dag_cbor
import pytest

from hold.base.clock import DAY, format_instant
from hold.base.digest import digest_of
from hold.base.errors import SetupError
from hold.ops.backup import export_car
from hold.ops.car_import import import_car
from hold.protocol.repo.car import read_car, write_car
from hold.protocol.repo.cid import cid_of
from hold.protocol.repo.commit import sign_commit
from hold.protocol.repo.keys import PrivateKey
from hold.protocol.repo.syntax import hashed_key, make_tid
from hold.settings import Settings
from tests.images.gc.helpers import Bucket, kept
from tests.ops.helpers import contents, faults, populate
from tests.protocol.repo.helpers import naive_tree
from tests.support.callers import Caller, Image, descriptor
from tests.support.engines import on_sqlite
from tests.support.harness import Harness, merged
from tests.support.user_pds import StandInPds
from tests.support.xrpc import car_blocks, decode_frame, export, signer

TIME = "2025-10-01T12:00:00Z"
POST = {"$type": "app.bsky.feed.post", "text": "hello", "raw": cid_of(b"bytes that look like a link")}


class GoHold:
    """A repo as the Go hold keeps it, made with other CBOR and tree code than the hold's."""

    def __init__(self, did, secret):
        self.did, self.secret, self.key = did, secret, PrivateKey.load(secret)
        self.records = {"app.bsky.feed.post/3m2aaaaaaaaaa": POST}

    def add(self, name, rkey=None, **fields):
        path = f"io.atcr.hold.{name}/{rkey or make_tid(10**15 + len(self.records))}"
        self.records[path] = {"$type": f"io.atcr.hold.{name}", **fields}
        return path

    def crew(self, member, rkey=None, **fields):
        fields = {"role": "member", "permissions": ["blob:write"], "addedAt": TIME, "tier": ""} | fields
        return self.add("crew", rkey, member=member.did, **fields)

    def push(self, user, *layers, **fields):
        image = Image.of(*layers)
        for layer in layers:
            shared = {"userDid": user.did, "manifest": user.uri(image.digest), "createdAt": TIME}
            self.add("layer", **descriptor(layer) | shared | fields)
        return image

    def car(self, *, rev=10**15):
        blocks = {path: dag_cbor.encode(record) for path, record in self.records.items()}
        root, nodes = naive_tree({path: cid_of(block) for path, block in blocks.items()})
        commit = sign_commit(self.did, make_tid(rev), root, self.key)
        everything = [commit.block, *nodes.values(), *blocks.values(), dag_cbor.encode("unreachable")]
        random.Random(1).shuffle(everything)
        return write_car(commit.cid, [(cid_of(block), block) for block in everything])


@pytest.fixture
async def new(config, clock, directory, tmp_path):
    """A hold that has never been started."""
    harness = Harness(merged(config, {"database": {"key_path": str(tmp_path / "go.key")}}), clock, directory)
    harness.settings = Settings.model_validate(harness.config)
    harness.did = f"did:web:localhost%3A{harness.settings.server.port}"
    yield harness
    await harness.stop()


@pytest.fixture
def go(new):
    """With the Go hold's key file: a bare secp256k1 secret."""
    go = GoHold(new.did, random.Random(7).randbytes(32))
    new.settings.signing_key_path.write_bytes(go.secret)
    return go


def move_in(hold, car, **options):
    return import_car(hold.settings, hold.clock, io.BytesIO(car), **options)


async def test_a_go_hold_keeps_its_key_crew_usage_and_records(new, go, reference):
    owner, alice, bob = new.stranger(), new.stranger(), new.stranger()
    go.add("captain", "self", owner=owner.did, public=False, allowAllCrew=False, deployedAt=TIME)
    go.crew(owner, role="captain", permissions=["blob:read", "blob:write", "crew:admin"])
    go.crew(alice, hashed_key(alice.did), plankowner=True)
    go.crew(bob, "any:key", permissions=["blob:read"], addedAt="yesterday")
    base = bytes(100)
    first, second = go.push(alice, base, b"a" * 10), go.push(alice, base, b"b" * 20)
    go.push(alice, base, b"b" * 20, manifest=alice.uri(second.digest))  # each push wrote its records again
    go.push(bob, base, b"c" * 5, manifest=None, repository="old")  # from before records named a manifest
    go.add(
        "stats", ownerDid=alice.did, repository="app", pullCount=7, pushCount=2, lastPull="", updatedAt=TIME
    )
    car = go.car()
    Bucket(new).plant(base, b"a" * 10, b"b" * 20, b"c" * 5)

    outcome = await move_in(new, car)
    assert (outcome.records, outcome.crew, outcome.users) == (len(go.records), 3, 2)
    assert ["owner_did" in outcome.warnings[0], "gc adopt" in outcome.warnings[1]] == [True, True]
    assert await faults(new, deep=True) == []

    await new.start(registration={"owner_did": owner.did})
    key = go.key.public.did_key
    before, after = [await reference.verify_repo(data, new.did, key) for data in (car, await export(new))]
    assert (
        after.pop("io.atcr.hold.captain/self")["deployedAt"]
        == before.pop("io.atcr.hold.captain/self")["deployedAt"]
    )
    assert after == before
    assert (await alice.used(), await bob.used()) == (130, 105)
    assert (await bob.refused("initiateUpload", digest=digest_of(b""))).status == 403
    await new.member(bob, permissions=["blob:write"])
    await alice.push(base, b"d")
    await alice.delete(second)
    assert await alice.used() == 111 and await alice.download(digest_of(first.layers[1])) == b"a" * 10
    assert [
        (each["value"]["pullCount"], each["value"]["pushCount"]) for each in await new.records("stats")
    ] == [(7, 3)]
    events = await reference.verify_frames(await new.frames(), new.did, key)
    assert (events[0]["kind"], events[0]["seq"]) == ("sync", new.clock.now() * 1000)
    assert await faults(new) == []


async def test_one_recount_settles_a_layer_that_was_imported_with_a_wrong_size(new, go):
    user, layer = Caller(new, PrivateKey.generate()), bytes(100)
    go.crew(user)
    imported = go.push(user, layer, size=1)
    Bucket(new).plant(layer, imported.config)
    await move_in(new, go.car())
    await new.start()
    await new.operator.call("adoptStorage")
    await user.notify(imported, "older")
    await user.push(layer, repository="newer")

    assert [(await new.gc())["recountedUsers"] for _ in range(2)] == [1, 0]
    assert await user.used() == (await user.call("getQuotaBreakdown"))["used"] == 100


@on_sqlite
async def test_gc_spares_imported_images_and_their_unknown_configs(new, go, storage, request):
    async with StandInPds() as pds:
        user = new.stranger(pds=pds.url)
        go.crew(user)
        recorded, unrecorded = go.push(user, b"recorded"), Image.of(b"the Go hold missed this one")
        bucket = Bucket(new, request.getfixturevalue("s3_server") if storage else None)
        bucket.plant(*recorded.blobs.values(), *unrecorded.blobs.values(), b"orphan")
        for image in (recorded, unrecorded):
            pds.put(user, image)
        await move_in(new, go.car())
        await new.start()
        pds.fail()
        assert (await new.operator.call("runGc", graceSeconds=0))["status"] == "halted"
        await new.operator.call("adoptStorage")
        new.clock.advance(2 * DAY)
        report = await new.gc()
        assert (report["deletedBlobs"], kept(report)) == (0, {"referenced": 1, "unknown-config": 4})

        pds.heal()
        assert (await new.gc())["deletedBlobs"] == 1
        assert set(await new.stored()) == {*recorded.blobs, *unrecorded.blobs}
        assert await faults(new, deep=True) == []


@on_sqlite
async def test_without_the_former_key_relays_hear_of_a_new_one(new, go, reference):
    new.settings.signing_key_path.write_bytes(PrivateKey.generate().dump())
    future = (new.clock.now() + DAY) * 1000
    with pytest.raises(SetupError, match="not signed by the key in"):
        await move_in(new, go.car(rev=future))
    assert not new.settings.sqlite_path.exists()
    new.settings.signing_key_path.unlink()
    assert "signature was not verified" in (await move_in(new, go.car(rev=future))).warnings[0]
    await new.start()
    identity, sync, commit = await reference.verify_frames(await new.frames(), new.did, signer(new))
    assert [identity["kind"], sync["kind"], commit["kind"]] == ["identity", "sync", "commit"]
    assert sync["rev"] > make_tid(future) and await faults(new) == []


@on_sqlite
async def test_repeated_crew_records_go_and_malformed_records_stay(new, go):
    alice, bob = (Caller(new, PrivateKey.generate()) for _ in range(2))
    winners = {go.crew(alice, hashed_key(alice.did))}
    for member, rkey in ((alice, "2"), (alice, "zzzzzzzzzzzzzzzzzzzzzzzzzzz"), (bob, None)):
        go.crew(member, rkey, permissions=["crew:admin"])
    winners |= {go.crew(bob), go.add("crew", memberPattern="*.example.com")}
    go.push(alice, b"x", size=-1)
    go.push(alice, b"x", digest="sha512:00")
    outcome = await move_in(new, go.car())
    assert [warning[:21] for warning in outcome.warnings] == [
        "3 records are malform",
        "3 records repeated an",
    ]
    stored = await contents(new.settings)
    assert {path for path, *_ in stored["repo_records"] if "crew" in path} == winners
    assert (outcome.records, outcome.crew, outcome.users, await faults(new)) == (6, 2, 0, [])
    assert "crew:admin" not in str(stored["crew"])


async def test_its_own_export_replaces_a_hold_only_by_force(hold, tmp_path):
    alice, bob, image = await populate(hold)
    await export_car(hold.settings, tmp_path / "repo.car")
    car = (tmp_path / "repo.car").read_bytes()
    assert car == await export(hold)

    async def views():
        pool = await hold.operator.call("getPool", name="team")
        return (
            pool,
            [(await member.quota())["used"] for member in (alice, bob)],
            await hold.records("manifest"),
        )

    before = await views()
    await alice.push(b"later")
    seen = decode_frame((await hold.frames())[-1])[1]
    with pytest.raises(SetupError, match="another hold is already using"):
        await move_in(hold, car, force=True)
    await hold.stop()
    with pytest.raises(SetupError, match="already has crew or images"):
        await move_in(hold, car)
    outcome = await move_in(hold, car, force=True)
    await hold.start()
    assert (await views(), outcome.warnings, await faults(hold)) == (before, [], [])
    assert (await hold.head())["rev"] > seen["rev"]
    assert dict(car_blocks(await export(hold, since=seen["rev"]))) == dict(car_blocks(await export(hold)))
    assert await alice.download(digest_of(image.config)) == image.config


@on_sqlite
async def test_foreign_and_fuzzed_files_are_refused_whole(new, go):
    user = new.stranger()
    for number in range(12):
        go.push(user, bytes(number))
    car, chance = go.car(), random.Random(5)
    root, blocks = read_car(io.BytesIO(car))[0], car_blocks(car)
    needed = [entry for entry in blocks if entry[1] != dag_cbor.encode("unreachable")]

    def holding(path, record):
        other = GoHold(new.did, go.secret)
        other.records[path] = record
        return other.car()

    def flipped():
        at = chance.randrange(len(car))
        return car[:at] + bytes([car[at] ^ 1 << chance.randrange(8)]) + car[at + 1 :]

    refused = [
        (GoHold("did:web:other.test", go.secret).car(), "it is the repo of did:web:other.test"),
        (go.car(rev=2**53 - 1), "too far in the future"),
        (holding("no-collection", {}), "is not a collection and a record key"),
        (holding("a.b.c/float", {"n": 1.5}), "not a 64-bit integer"),
        (holding("a.b.c/list", []), "not an object"),
        *((write_car(root, set(blocks) - {entry}), "it lacks") for entry in needed),
        *((flipped(), "is refused") for _ in range(60)),
        *((car[: chance.randrange(len(car) - 100)], "is refused") for _ in range(20)),
    ]
    for data, cause in refused:
        with pytest.raises(SetupError, match=cause):
            await move_in(new, data)
    assert not new.settings.data_dir.exists()


async def test_records_with_fuzzed_fields_leave_a_hold_that_checks_and_starts(new, go):
    chance, users = random.Random(9), [new.stranger() for _ in range(4)]
    odd = [None, "", "\0", "é" * 300, -1, 2**62, True, [], ["\0"], [{}], {}, b"\1", digest_of(b""), TIME]
    Bucket(new).plant(b"")
    for number in range(60):
        user, blob = chance.choice(users), {"digest": digest_of(b""), "size": 0}
        shared = {"userDid": user.did, "manifest": user.uri(digest_of(bytes(number))), "createdAt": TIME}
        counts = {"pullCount": 1, "pushCount": 1, "updatedAt": TIME, "lastPull": TIME}
        extras = {
            "config": blob["digest"],
            "children": [],
            "uncharged": [blob],
            "direct": True,
            "tags": ["v"],
        }
        for path in (
            go.crew(user),
            go.add("layer", **shared | blob),
            go.add("manifest", repository="app", **shared | extras),
            go.add("stats", ownerDid=user.did, repository="app", **counts),
        ):
            go.records[path][chance.choice(sorted(go.records[path]))] = chance.choice(odd)
    assert (await move_in(new, go.car())).users == len(users)
    await new.start()
    for user in users:
        await new.member(user, role="changed", permissions=["blob:write"])
        await user.push(b"layer")
    assert await faults(new) == []


async def test_retention_knows_the_order_and_the_last_pull_of_imported_images(new, go, pds):
    go.crew(user := new.stranger(pds=pds.url))
    images = [go.push(user, b"layer %d" % day) for day in range(1, 7)]
    for day, image in enumerate(images, start=1):
        pds.publish(user, image, f"v{day}", createdAt=f"2025-09-0{day}T12:00:00Z")
        Bucket(new, None).plant(*image.blobs.values())
    pds.publish(user, images[5], createdAt="0001-01-01T00:00:00Z")  # Go's time that was never set
    last_pull = format_instant(new.clock.now() - DAY)
    counts = {"pullCount": 1, "pushCount": 6, "lastPull": last_pull, "updatedAt": last_pull}
    go.add("stats", ownerDid=user.did, repository="app", **counts)
    await move_in(new, go.car())
    await new.start()
    await new.operator.call("adoptStorage")
    await new.gc()

    async def would_go(**rules):
        policy = {"repositories": "*", "includeAppView": True, **rules}
        return [
            each["digest"]
            for each in (await user.call("runRetention", dryRun=True, policy=policy))["manifests"]
        ]

    assert await would_go(keepLast=2) == [image.digest for image in images[:4]]
    assert await would_go(keepWithinSeconds=2 * 86400) == []
    assert len(await would_go(keepWithinSeconds=3600)) == 5
