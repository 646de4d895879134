"""Starting together, and replicas that are set up differently."""

import asyncio
import shutil

import pytest

from hold.backends.db.connect import connect
from hold.backends.db.migrate import bundled_migrations, migrate
from hold.base.errors import SetupError
from hold.policy.replicas import PATIENCE
from tests.policy.alerts.helpers import deliveries
from tests.policy.replicas.helpers import end_session, via
from tests.support.harness import eventually

TIERS = "tiers: {small: %s}\ndefaults: {new_crew_tier: small}\n"


def own_data_dir(hold, folder, *keys):
    """Settings for a replica that has only these of the hold's key files."""
    folder.mkdir()
    for name in keys:
        shutil.copy(hold.settings.data_dir / name, folder)
    return {"data_dir": str(folder), "storage": {"root_dir": str(hold.settings.blob_dir)}}


def quota_file(path, limit):
    path.write_text(TIERS % limit)
    return {"file": str(path)}


async def audited(hold, action):
    return (await hold.operator.call("listAuditLog", action=action))["entries"][::-1]


async def audited_limits(hold):
    return [entry["detail"]["tiers"][0]["quota"] for entry in await audited(hold, "settings.quota")]


async def compare(*holds):
    for hold in holds:
        await hold.app.replicas.compare()


async def test_replicas_that_start_together_make_one_hold(make_replica):
    holds = await asyncio.gather(*(make_replica().start() for _ in range(4)))
    assert [len(await hold.frames()) for hold in holds] == [3] * 4
    actions = [entry["action"] for entry in await audited(holds[0], "settings.")]
    assert actions == ["settings.changed", "settings.quota"]
    assert len({(await hold.app.ownership.renew()).may_delete for hold in holds} | {True}) == 1


async def test_a_migration_runs_once_beside_a_replica_of_the_older_release(replicas):
    [old] = await replicas(1)
    user = await old.member()
    await user.push(b"before")
    newer = bundled_migrations() | {
        9999: """CREATE TABLE runs (n BIGINT); INSERT INTO runs VALUES (1);
                 ALTER TABLE usage ADD COLUMN extra BIGINT NOT NULL DEFAULT 0"""
    }

    async def start_newer():
        async with connect(old.settings) as db:
            await migrate(db, newer)

    await asyncio.gather(*(start_newer() for _ in range(4)), user.push(b"during"))
    assert await old.app.db.column("SELECT n FROM runs") == [1]
    assert await user.used() == 12
    with pytest.raises(SetupError, match="newer release"):
        await old.restart()


async def test_another_signing_key_is_refused(replicas, make_replica, tmp_path):
    [first] = await replicas(1)
    head = await first.head()
    with pytest.raises(SetupError, match="Every replica needs the same one"):
        await make_replica().start(**own_data_dir(first, tmp_path / "other", "operator.key"))
    assert await first.head() == head


async def test_another_operator_key_cannot_depose_a_running_captain(replicas, make_replica, tmp_path):
    [first] = await replicas(1)
    head, settings = await first.head(), own_data_dir(first, tmp_path / "other", "signing.key")
    with pytest.raises(SetupError, match="another operator key"):
        await make_replica().start(**settings)
    assert await first.head() == head

    owned = await make_replica().start(**settings, registration={"owner_did": first.operator.did})
    assert "operator key" in owned.app.replicas.differences
    await owned.stop()
    await first.stop()
    alone = await make_replica().start(**settings)
    assert (await alone.records("captain"))[0]["value"]["owner"] == alone.operator.did


async def test_other_storage_is_refused_also_after_a_lost_session(replicas, make_replica, postgres, tmp_path):
    [first] = await replicas(1)
    await end_session(postgres, first)
    await eventually(lambda: first.app.db.value("SELECT COUNT(*) FROM pg_locks WHERE locktype = 'advisory'"))
    with pytest.raises(SetupError, match=r"keeps blobs in .* same storage\.bucket"):
        await make_replica().start(storage={"root_dir": str(tmp_path / "elsewhere")})


async def test_differing_quota_files_are_reported_once(make_replica, tmp_path, hooks, clock):
    first = await make_replica().start(quota=quota_file(tmp_path / "1.yaml", 1000), alerts=hooks.settings)
    second = await make_replica().start(quota=quota_file(tmp_path / "2.yaml", 2000), alerts=hooks.settings)
    await first.restart()
    await second.restart()
    await first.operator.call("reloadQuotas")
    await compare(first, second)
    assert first.app.replicas.differences == {"quota policy": [second.app.replicas.name]}

    clock.advance(PATIENCE - 1)
    await compare(first, second)
    assert await deliveries(first) == []
    clock.advance(1)
    await compare(first, second, first)
    assert (await hooks.nth(1)).json["summary"] == "Replicas differ in: quota policy"
    assert len(await deliveries(first)) == len(await audited(first, "replicas.differ")) == 1
    assert await audited_limits(first) == [1000]

    await first.stop()
    await compare(second)
    assert second.app.replicas.differences == {}
    assert await audited_limits(second) == [1000, 2000]


async def test_settings_that_decide_access_or_limits_are_compared(make_replica):
    await make_replica().start()
    other = await make_replica().start(server={"public": True}, pulls={"anonymous": 1}, log_level="error")
    assert other.app.replicas.differences.keys() == {"server.public", "pulls"}


async def test_a_reload_on_one_replica_reaches_the_others(replicas, tmp_path):
    first, second = await replicas(2, quota=quota_file(tmp_path / "quotas.yaml", 1000))
    user = via(second, await first.member())
    quota_file(tmp_path / "quotas.yaml", 2000)
    await first.operator.call("reloadQuotas")

    async def has_the_new_limit():
        return (await user.quota())["limit"] == 2000

    await eventually(has_the_new_limit)
    await compare(first, second)
    assert first.app.replicas.differences == second.app.replicas.differences == {}
    assert await audited_limits(first) == [1000, 2000]
