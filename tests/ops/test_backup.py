import asyncio
import gzip
import io
import itertools
import os
import random
import shutil
import zlib
from contextlib import suppress

import orjson
import pytest

from hold.backends.db.migrate import bundled_migrations
from hold.base.clock import DAY, SECOND
from hold.base.digest import digest_of
from hold.base.errors import SetupError
from hold.ops import restore as restoring
from hold.ops.backup import back_up
from hold.ops.restore import restore
from hold.protocol.repo.keys import PrivateKey
from hold.records.blob_lifetime.totals import physical_bytes
from hold.settings import Settings
from tests.images.gc.helpers import kept
from tests.ops.helpers import contents, faults, populate, run_sql
from tests.support.engines import on_postgres, on_sqlite
from tests.support.harness import merged
from tests.support.user_pds import StandInPds
from tests.support.xrpc import decode_frame, export, signer

RESTARTED = {"repo_head", "repo_events", "blobs", "facts", "audit_log", "gc_unreconciled"}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "hold.backup"


def bring_back(hold, data, **options):
    return restore(hold.settings, hold.clock, io.BytesIO(data), **options)


def lose_all_but_blobs(hold):
    for path in hold.settings.data_dir.iterdir():
        if path.is_file():
            path.unlink()


def edited(data, edit):
    """A backup with other lines, and a checksum that fits them."""
    lines = [orjson.loads(line) for line in gzip.decompress(data).splitlines()]
    edit(lines)
    return gzip.compress(b"".join(orjson.dumps(line) + b"\n" for line in lines), 1)


def lasting(tables):
    return {name: rows for name, rows in tables.items() if name not in RESTARTED}


async def test_a_lost_hold_comes_back_with_its_keys_and_a_later_seq(hold, engine, file, reference):
    alice, _, image = await populate(hold)
    await back_up(hold.settings, hold.clock, file)
    saved, key, captain = await contents(hold.settings), signer(hold), hold.operator.did
    used, stored = await alice.used(), sum((await hold.stored()).values())
    records = await reference.verify_repo(await export(hold), hold.did, key)
    await hold.member()
    seen = decode_frame((await hold.frames())[-1])[1]
    await hold.stop()
    lose_all_but_blobs(hold)
    hold.clock.advance(SECOND)

    outcome = await bring_back(hold, file.read_bytes(), force=bool(engine))
    assert (outcome.records, len(outcome.warnings)) == (len(records), 1)
    assert lasting(await contents(hold.settings)) == lasting(saved)
    for path in (file, hold.settings.signing_key_path, hold.settings.operator_key_path):
        assert path.stat().st_mode & 0o777 == 0o600

    await hold.start()
    assert (signer(hold), hold.operator.did, await alice.used()) == (key, captain, used)
    assert await physical_bytes(hold.app.db) == stored
    assert await reference.verify_repo(await export(hold), hold.did, key) == records
    assert await alice.download(digest_of(image.config)) == image.config
    await alice.push(b"after")
    async with hold.subscribe(seen["seq"]) as socket:
        outdated, *frames = [await socket.receive_bytes(timeout=20) for _ in range(3)]
    assert decode_frame(outdated)[1]["name"] == "OutdatedCursor"
    sync, commit = await reference.verify_frames(frames, hold.did, key)
    assert (sync["kind"], commit["kind"], commit["seq"]) == ("sync", "commit", sync["seq"] + 1)
    assert sync["seq"] == outcome.seq > seen["seq"] and sync["rev"] > seen["rev"]
    assert await faults(hold, deep=True) == []


@on_sqlite
async def test_a_backup_taken_during_pushes_is_one_moment(hold, file):
    member, backups = await hold.member(), []

    async def push():
        for _ in range(12):
            await member.push(os.urandom(10))

    pushing = asyncio.create_task(push())
    while not pushing.done():
        await back_up(hold.settings, hold.clock, file)
        backups.append(file.read_bytes())
    await pushing
    await hold.stop()
    for data in backups[:3]:
        await bring_back(hold, data, force=True)
        assert await faults(hold) == []


@on_sqlite
async def test_gc_keeps_what_was_pushed_after_the_backup(hold, storage, file):
    async with StandInPds() as pds:
        user = await hold.member(hold.stranger(pds=pds.url))
        deleted = await user.push(b"deleted since")
        await back_up(hold.settings, hold.clock, file)
        await user.delete(deleted)
        assert (await hold.gc())["deletedBlobs"] == 2
        later, orphan = await user.push(b"pushed since"), await user.upload(b"orphan")
        pds.put(user, later)
        await hold.stop()

        outcome = await bring_back(hold, file.read_bytes(), force=True, adopt=True)
        assert "storage lacks 2 referenced blobs" in outcome.warnings[-1]
        hold.clock.advance(2 * DAY)
        await hold.start()
        assert not await user.exists(digest_of(deleted.config))
        pds.fail()
        report = await hold.gc()
        assert (report["deletedBlobs"], kept(report)) == (0, {"unknown-owner": 3})

        pds.heal()
        assert (await hold.gc())["deletedBlobs"] == 1
        assert orphan not in await hold.stored() and set(await hold.stored()) == set(later.blobs)
        assert (await user.used(), await faults(hold)) == (len(b"pushed since"), [])


async def test_a_hold_that_is_there_is_replaced_only_by_force(hold, file):
    await back_up(hold.settings, hold.clock, file)
    await hold.member()
    with pytest.raises(SetupError, match="another hold is already using"):
        await bring_back(hold, file.read_bytes(), force=True)
    await hold.stop()
    far_ahead = 2 * hold.clock.now() * 1000  # as if its clock had been wrong
    await run_sql(hold, f"UPDATE repo_head SET seq = {far_ahead}")
    before = await contents(hold.settings)
    with pytest.raises(SetupError, match=r"already.*--force"):
        await bring_back(hold, file.read_bytes())
    other_key = PrivateKey.generate().dump()
    hold.settings.signing_key_path.write_bytes(other_key)
    with pytest.raises(SetupError, match="holds another key"):
        await bring_back(hold, file.read_bytes())
    with pytest.raises(SetupError, match="cut short"):
        await bring_back(hold, file.read_bytes()[:-4], force=True)
    assert await contents(hold.settings) == before
    assert hold.settings.signing_key_path.read_bytes() == other_key

    outcome = await bring_back(hold, file.read_bytes(), force=True)
    assert (outcome.seq, outcome.crew, await faults(hold)) == (far_ahead + 1, 1, [])
    [former] = hold.settings.data_dir.glob("signing.key.replaced-*")
    assert former.read_bytes() == other_key


@on_sqlite
async def test_a_database_that_cannot_be_opened_is_set_aside(hold, file):
    await back_up(hold.settings, hold.clock, file)
    await hold.stop()
    hold.settings.sqlite_path.write_bytes(b"rot" * 5000)
    await bring_back(hold, file.read_bytes(), force=True)
    [former] = hold.settings.data_dir.glob("hold.db.replaced-*")
    assert (former.read_bytes(), await faults(hold)) == (b"rot" * 5000, [])


@on_postgres
async def test_a_backup_of_postgresql_restores_to_sqlite(hold, file):
    await populate(hold)
    await back_up(hold.settings, hold.clock, file)
    settings = Settings.model_validate(merged(hold.config, {"database": {"url": None}}))
    await restore(settings, hold.clock, io.BytesIO(file.read_bytes()))
    assert lasting(await contents(settings)) == lasting(await contents(hold.settings))


@on_sqlite
async def test_an_older_backup_is_upgraded_and_a_newer_or_foreign_one_refused(hold, file, monkeypatch):
    await back_up(hold.settings, hold.clock, file)
    await hold.stop()
    data = file.read_bytes()
    with pytest.raises(SetupError, match="newer release"):
        await bring_back(hold, edited(data, lambda lines: lines[0]["migrations"].append(9999)), force=True)
    elsewhere = Settings.model_validate(merged(hold.config, {"server": {"public_url": "http://localhost:1"}}))
    with pytest.raises(SetupError, match=f"the backup is of {hold.did}"):
        await restore(elsewhere, hold.clock, io.BytesIO(data), force=True)

    next_release = bundled_migrations() | {9999: "INSERT INTO jobs SELECT 'copy of ' || role, 0 FROM crew"}
    monkeypatch.setattr(restoring, "bundled_migrations", next_release.copy)
    await bring_back(hold, data, force=True)
    assert ("copy of captain", 0) in (await contents(hold.settings))["jobs"]


@on_sqlite
async def test_a_failed_backup_spares_the_earlier_one_and_the_holds_own_files(hold, file):
    with pytest.raises(SetupError, match="own files"):
        await back_up(hold.settings, hold.clock, hold.settings.sqlite_path)
    file.write_bytes(b"earlier")
    await hold.stop()
    await run_sql(hold, "DROP TABLE pools")
    with pytest.raises(SetupError, match="cannot be read: no such table"):
        await back_up(hold.settings, hold.clock, file)
    assert [path.read_bytes() for path in file.parent.glob("*hold.backup*")] == [b"earlier"]


@on_sqlite
async def test_fuzzed_backups_are_refused_whole(hold, file):
    await (await hold.member()).push(b"layer")
    await back_up(hold.settings, hold.clock, file)
    await hold.stop()
    shutil.rmtree(hold.settings.data_dir)
    data, chance = file.read_bytes(), random.Random(3)

    def flipped():
        at = chance.randrange(10, len(data) - 9)  # past gzip's own header, which says nothing
        changed = data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :]
        with suppress(OSError, EOFError, zlib.error):
            if gzip.decompress(changed) == gzip.decompress(data):
                return flipped()  # a reference that moved to an earlier copy of the same text damages nothing
        return changed

    def misshapen(lines):
        at = chance.randrange(len(lines))
        line, odd = lines[at], chance.choice([1.5, [[]], {"a": 1}, True])
        if chance.random() < 0.3:
            lines.insert(at, line if chance.random() < 0.5 else odd)
        else:
            line[
                chance.choice(sorted(line.keys() - {"release", "end"}) or ["x"]) if type(line) is dict else 0
            ] = odd

    def resigned(lines):
        lines[0]["signingKey"] = PrivateKey.generate().dump().decode()

    damaged = [b"", b"SQLite format 3\0", data + b"more", data + data, edited(data, resigned)]
    damaged += [flipped() for _ in range(20)] + [data[: chance.randrange(len(data))] for _ in range(8)]
    for bad in damaged + [edited(data, misshapen) for _ in range(25)]:
        with pytest.raises(SetupError):
            await bring_back(hold, bad)
        assert {path.name for path in hold.settings.data_dir.glob("*")} <= {"hold.db.lock"}


@on_sqlite
async def test_a_header_field_of_another_type_is_refused(hold, file):
    await back_up(hold.settings, hold.clock, file)
    await hold.stop()
    shutil.rmtree(hold.settings.data_dir)
    fields = ("format", "did", "madeAt", "migrations", "signingKey", "operatorKey")

    for change in itertools.product(fields, (1.5, [[]], [True], {"a": 1}, True, False)):
        bad = edited(file.read_bytes(), lambda lines, change=change: lines[0].update([change]))
        with pytest.raises(SetupError, match="damaged"):
            await bring_back(hold, bad)


@on_sqlite
async def test_a_backup_keeps_no_hashed_address(start_hold, tmp_path):
    hold = await start_hold(pulls={"policy": "reject"}, server={"public": True})
    image = await hold.operator.push(b"layer")
    await hold.anonymous.download(digest_of(image.config), hold.operator.did)
    [counter] = (await contents(hold.settings))["pull_counters"]

    await back_up(hold.settings, hold.clock, tmp_path / "backup")
    assert counter[0].encode() not in gzip.decompress((tmp_path / "backup").read_bytes())
