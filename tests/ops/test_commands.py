"""The commands as an operator types them, with their output and exit status."""

import asyncio
import json

import pytest

from tests.ops.helpers import run_sql
from tests.support.engines import on_sqlite
from tests.support.terminal import Shell

pytestmark = on_sqlite


@pytest.fixture
def typed(hold, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config.yaml").write_text(json.dumps(hold.config))

    async def typed(*arguments, **options):
        return await asyncio.to_thread(Shell().run, *arguments, **options)

    return typed


async def test_check_exits_with_1_until_the_fault_is_repaired(hold, typed):
    await (await hold.member()).push(bytes(984))
    assert (await typed("check")).stdout == "Checked 6 records and 2 referenced blobs: no faults.\n"
    assert json.loads((await typed("check", "--deep", "--json")).stdout)["hashedBytes"] == 1024
    await hold.stop()
    await run_sql(hold, "UPDATE usage SET used = 5")
    said = (await typed("check", status=1)).stdout
    assert "has used 5, not 984" in said and "--repair" in said
    assert (await typed("check", "--repair")).stdout.startswith("Repaired 1 fault.")


async def test_backup_restore_export_and_import_into_other_directories(hold, typed, tmp_path):
    await (await hold.member()).push(b"layer")
    await typed("backup", "hold.backup")
    await typed("repo", "export", "hold.car")
    summary = f"{hold.did}: 6 records, 2 crew, 1 user with images.\n"
    restored = await typed(
        "restore", "-", "--data-dir", "restored", input=(tmp_path / "hold.backup").read_bytes()
    )
    assert restored.stdout == f"Restored {summary}" and "lacks 2 referenced blobs" in restored.stderr
    assert (
        await typed("repo", "import", "hold.car", "--data-dir", "imported")
    ).stdout == f"Imported {summary}"
    assert "not a file that `hold backup` made" in (await typed("restore", "hold.car", status=1)).stderr
    assert "nothing was imported" in (await typed("repo", "import", "hold.backup", status=1)).stderr


async def test_doctor_exits_with_1_on_a_failure(hold, typed, tmp_path):
    assert json.loads((await typed("doctor", "--json")).stdout)["ok"]
    await hold.stop()
    assert "Start `hold serve`" in (await typed("doctor", status=1)).stdout
    (tmp_path / "config.yaml").write_text("gc: {grace: soon}")
    assert "gc.grace" in (await typed("doctor", status=1)).stdout


async def test_db_copy_to_postgres(hold, typed, postgres):
    await hold.stop()
    assert "expected a URL" in (await typed("db", "copy", "hold.db", status=1)).stderr
    async with postgres.database() as url:
        assert (await typed("db", "copy", url)).stdout.startswith("Copied and verified")
