import asyncio
import os
import random

import pytest

from hold.backends.blob_stores.layout import blob_key
from hold.base.digest import digest_of
from hold.base.errors import SetupError
from hold.ops import derived, scratch, tables
from hold.ops.check import check
from hold.ops.check_blobs import BlobCheck
from hold.ops.findings import LISTED, Findings
from hold.ops.tree import TreeBuilder
from hold.protocol.repo.cid import cid_of
from hold.protocol.repo.keys import PrivateKey
from hold.settings import Settings
from tests.images.gc.helpers import Bucket, Gate
from tests.ops.helpers import contents, faults, populate, run_sql
from tests.protocol.repo.helpers import naive_tree
from tests.support.engines import on_postgres, on_sqlite

LAYER = "(SELECT MIN(path) FROM repo_records WHERE path LIKE '%layer%')"
REPAIRABLE = [
    ("tree", "DELETE FROM repo_nodes WHERE cid = (SELECT root FROM repo_head)"),
    ("tree", "UPDATE repo_nodes SET block = cid"),
    ("tree", "INSERT INTO repo_nodes SELECT 0, block, rev, block FROM repo_head"),
    ("index", """UPDATE crew SET permissions = '["crew:admin"]'"""),
    ("index", "INSERT INTO crew VALUES ('did:web:ghost.test', 'k', '', '[]', NULL, '', NULL)"),
    ("index", "DELETE FROM blob_refs"),
    ("index", "UPDATE blobs SET digest_id = digest_id + 1"),
    ("index", "UPDATE manifests SET config_known = 1"),
    ("index", "DELETE FROM manifests"),
    ("index", "DELETE FROM manifest_children"),
    ("index", "UPDATE manifest_tags SET tag = 'v2'"),
    ("index", "UPDATE stats SET pushes = pushes + 1"),
    ("total", "UPDATE holdings SET manifests = manifests + 1"),
    ("total", "UPDATE repositories SET booked = 0"),
    ("total", "UPDATE usage SET used = used + 1"),
    ("total", "UPDATE pools SET used = 1"),
    ("total", "UPDATE facts SET value = '1' WHERE name = 'physical_bytes'"),
    ("firehose", "DELETE FROM repo_events WHERE seq = (SELECT MIN(seq) + 3 FROM repo_events)"),
]


@pytest.fixture
def small_pages(monkeypatch):
    for module in (tables, derived):
        monkeypatch.setattr(module, "PAGE", 3)


def kinds(found):
    return {kind for kind, _ in found}


@pytest.mark.parametrize("size", [0, 1, 2, 30, 700])
def test_the_built_tree_is_the_naive_one(size):
    chance = random.Random(size)
    entries = {f"a.b.c/{chance.getrandbits(40)}": cid_of(chance.randbytes(4)) for _ in range(size)}
    nodes = []
    builder = TreeBuilder(nodes.append)
    for key in sorted(entries):
        builder.add(key, entries[key])
    assert (builder.finish(), {node.cid: node.block for node in nodes}) == naive_tree(entries)


def test_every_table_has_a_key_to_page_by_and_portable_types():
    for table in tables.declared_tables().values():
        assert table.key_width, table.name
        assert set(table.types.values()) <= {"TEXT", "BIGINT", "BLOB"}, table.name


async def test_each_derived_fault_is_found_and_repaired(hold, engine, small_pages):
    alice, bob, _ = await populate(hold)
    usage = [await member.call("getQuotaBreakdown") for member in (alice, bob)]
    await hold.stop()
    assert await faults(hold) == []
    counts = (await contents(hold.settings))["stats"]
    for kind, damage in REPAIRABLE[:: 3 if engine else 1]:
        await run_sql(hold, damage)
        assert kinds(await faults(hold)) == {kind}, damage
        repaired = await check(hold.settings, hold.clock, repair=True)
        assert repaired.repaired and not repaired.faults, damage
    assert (await contents(hold.settings))["stats"] == counts
    await hold.start()
    assert [await member.call("getQuotaBreakdown") for member in (alice, bob)] == usage
    await alice.push(os.urandom(5))
    assert await faults(hold) == []


@on_sqlite
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (f"DELETE FROM repo_records WHERE path = {LAYER}", "is missing"),
        (f"UPDATE repo_records SET block = cid WHERE path = {LAYER}", "does not hash to its CID"),
        (
            f"INSERT INTO repo_records SELECT path || 'x', era, cid, rev, block FROM repo_records WHERE path = {LAYER}",
            "was added",
        ),
        (
            f"UPDATE repo_records SET (cid, block) = (SELECT cid, block FROM repo_nodes) WHERE path = {LAYER}",
            "was changed",
        ),
    ],
)
async def test_a_wrong_record_is_named_and_nothing_is_rebuilt_from_it(hold, damage, message):
    await populate(hold)
    await hold.stop()
    await run_sql(hold, damage, "UPDATE usage SET used = 1")
    before = await contents(hold.settings)
    found = await faults(hold, repair=True)
    assert kinds(found) == {"record"}
    assert found[-1][1].startswith("io.atcr.hold.layer/") and found[-1][1].endswith(message)
    assert await contents(hold.settings) == before


@on_sqlite
async def test_a_commit_that_another_key_signed_or_that_is_damaged(hold):
    await hold.stop()
    hold.settings.signing_key_path.write_bytes(PrivateKey.generate().dump())
    [(kind, message)] = await faults(hold, repair=True)
    assert kind == "signature" and "not signed by the signing key" in message
    await run_sql(hold, "UPDATE repo_head SET block = root")
    assert "commit is damaged" in (await faults(hold))[0][1]


@on_sqlite
async def test_missing_short_and_rotten_blobs(hold, storage, request):
    bucket = Bucket(hold, request.getfixturevalue("s3_server") if storage else None)
    member, (lost, short, rotten) = await hold.member(), [os.urandom(50) for _ in range(3)]
    image = await member.push(lost, short, rotten)
    orphan = await member.upload(b"orphan")
    assert await faults(hold, deep=True) == []

    for digest in (digest_of(rotten), orphan):
        bucket.put(blob_key(digest), bytes(50))
    assert await faults(hold) == []
    assert {message[:71] for _, message in await faults(hold, deep=True)} == {digest_of(rotten), orphan}

    bucket.put(blob_key(digest_of(short)), short[:9])
    for data in (lost, image.config):
        bucket.remove(blob_key(digest_of(data)))
    needed = f"; {member.uri(image.digest)} needs it"
    assert {message for _, message in await faults(hold)} == {
        f"{digest_of(lost)} is missing from storage{needed}",
        f"{digest_of(image.config)} is missing from storage{needed}",
        f"{digest_of(short)} has 9 bytes, not 50{needed}",
        *(f"{digest} is damaged" for digest in (digest_of(rotten), orphan)),
    }


@on_sqlite
async def test_many_faults_are_all_counted_and_few_listed(hold):
    member = await hold.member()
    image = await member.push(*(os.urandom(8) for _ in range(LISTED + 4)))
    for digest in image.blobs:
        hold.app.store.path(digest).unlink()
    findings = await check(hold.settings, hold.clock)
    assert (findings.counts, len(findings.faults)) == ({"blob": LISTED + 5}, LISTED)


@on_sqlite
async def test_a_push_after_the_listing_is_no_fault(hold):
    member, findings = await hold.member(), Findings()
    gate = Gate(hold.app.db, "scan")
    checking = await gate.stop(BlobCheck(hold.app.db, hold.app.store, hold.clock, findings).run(deep=False))
    await member.push(b"late")
    gate.open()
    await checking
    assert (findings.blobs, findings.faults) == (2, [])


async def test_no_false_alarm_beside_pushes_deletes_and_gc(hold):
    alice, enough = await hold.member(), asyncio.Event()

    async def churn():
        while not enough.is_set():
            await alice.delete(await alice.push(os.urandom(9), b"shared"))
            await hold.gc()

    churning = asyncio.create_task(churn())
    revs = set()
    while len(revs) < 4 and not churning.done():
        assert await faults(hold, deep=True) == []
        revs.add((await hold.head())["rev"])
    enough.set()
    await churning


@on_sqlite
async def test_a_repair_on_sqlite_waits_for_the_server_to_stop(hold):
    await run_sql(hold, "DELETE FROM crew")
    with pytest.raises(SetupError, match="another hold is already using"):
        await faults(hold, repair=True)


@on_postgres
async def test_a_running_replica_sees_a_repair_at_once(hold):
    member = await hold.member()
    await member.push(bytes(100))
    await run_sql(hold, "UPDATE holdings SET size = 7")
    assert await member.used() == 7
    assert await faults(hold, repair=True) == []
    assert await member.used() == 100


@on_sqlite
async def test_a_damaged_database_file_is_a_fault(hold):
    await populate(hold)
    await hold.stop()
    data = hold.settings.sqlite_path.read_bytes()
    hold.settings.sqlite_path.write_bytes(data[:32768] + b"\xff" * 8192 + data[40960:])
    assert "database" in kinds(await faults(hold, deep=True))


@on_sqlite
async def test_a_full_temporary_directory_is_not_blamed_on_the_database(hold, monkeypatch):
    monkeypatch.setattr(scratch, "_PRAGMAS", ["max_page_count = 5"])
    with pytest.raises(SetupError, match="set TMPDIR"):
        await faults(hold)


async def test_checking_where_no_hold_is_makes_none(config, clock):
    settings = Settings.model_validate(config)
    with pytest.raises(SetupError, match="there is no hold in"):
        await check(settings, clock)
    assert not settings.data_dir.exists()
