import pytest

from hold.backends.db.migrate import bundled_migrations
from hold.base.errors import SetupError
from hold.ops import tables
from hold.ops.db_copy import copy_database
from hold.settings import Settings
from tests.ops.helpers import contents, faults, populate, run_sql
from tests.support.engines import on_sqlite
from tests.support.harness import merged

pytestmark = on_sqlite


@pytest.fixture
async def url(postgres):
    async with postgres.database() as url:
        yield url


async def test_a_copied_hold_goes_on_where_it_stopped_on_postgres(url, hold, monkeypatch):
    monkeypatch.setattr(tables, "PAGE", 4)
    alice, _, _ = await populate(hold)
    frames, used = await hold.frames(), await alice.used()
    with pytest.raises(SetupError, match="another hold is already using"):
        await copy_database(hold.settings, url)
    await hold.stop()
    original = await contents(hold.settings)
    assert len(original) == "".join(bundled_migrations().values()).count("CREATE TABLE")

    counts = await copy_database(hold.settings, url)
    assert counts == {name: len(rows) for name, rows in original.items()}
    copied = await contents(Settings.model_validate(merged(hold.config, {"database": {"url": url}})))
    changed = {(name, row[0]) for name, rows in copied.items() for row in set(rows) ^ set(original[name])}
    assert changed == {("facts", "database_place")}
    with pytest.raises(SetupError, match="already holds"):
        await copy_database(hold.settings, url)

    await hold.start(database={"url": url})
    assert (await hold.frames(), await alice.used()) == (frames, used)
    await alice.push(b"more")
    assert (await hold.gc())["missingBlobs"] == 0
    assert await faults(hold) == []


async def test_the_file_left_behind_collects_nothing(url, hold):
    orphan = await hold.operator.upload(b"the copy may yet reference this")
    await hold.stop()
    await copy_database(hold.settings, url)
    await hold.start()
    assert (await hold.operator.call("runGc", graceSeconds=0))["status"] == "halted"
    assert orphan in await hold.stored()


async def test_a_copy_that_fails_or_differs_leaves_postgres_empty(url, hold, monkeypatch):
    await hold.stop()
    await run_sql(hold, "UPDATE crew SET role = 'a' || char(0)")
    with pytest.raises(SetupError, match="refuses a row of crew"):
        await copy_database(hold.settings, url)
    await run_sql(hold, "UPDATE crew SET role = 'captain'")

    fill = tables.Table.fill
    with monkeypatch.context() as patch:
        patch.setattr(tables.Table, "fill", lambda table, tx, rows: fill(table, tx, rows[1:]))
        with pytest.raises(SetupError, match="differs from the original"):
            await copy_database(hold.settings, url)
    assert (await copy_database(hold.settings, url))["crew"] == 1
