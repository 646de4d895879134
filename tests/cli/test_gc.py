import asyncio

import pytest

from hold.cli.gc import watch_progress
from hold.client import HoldClient, KeyTokens
from tests.support.harness import eventually
from tests.support.images import sha256


def test_gc(operator, member, layout):
    operator.run("gc", "--grace", "0s")
    layout.list(layout.image([layout.layer(member.did)]))
    size = member.json("push", layout.path, "app")["transferredBytes"]
    member.run("rm", "app:latest")
    assert operator.json("gc")["deletedBlobs"] == 0
    assert "Would delete 3 blobs" in operator.run("gc", "--grace", "0s", "--dry-run").stdout
    run = operator.json("gc", "--grace", "0s")
    assert run["reclaimedBytes"] == size
    assert operator.json("gc", "runs", "--limit", 1)["runs"] == [run]
    assert "finished (dry run)" in operator.run("gc", "runs").stdout
    assert "captain" in member.error("gc")


def test_explain(operator, member, layout):
    layer = layout.layer(member.did)
    root = layout.list(layout.image([layer]))
    assert operator.json("gc", "--explain", layer["digest"])["reason"] == "absent"
    member.run("push", layout.path, "app")
    assert root["digest"][7:] in operator.run("gc", "--explain", layer["digest"][7:]).stdout
    member.run("rm", "app:latest")
    assert "Collectable from" in operator.run("gc", "--explain", layer["digest"]).stdout


def test_adopting_storage_and_waiving_a_user(serve, tmp_path):
    name = sha256(b"inherited")[7:]
    inherited = tmp_path / f"data/blobs/docker/registry/v2/blobs/sha256/{name[:2]}/{name}/data"
    inherited.parent.mkdir(parents=True)
    inherited.write_bytes(b"inherited")
    operator, lost = serve(), "did:plc:" + "a" * 24
    assert "hold gc adopt" in operator.error("gc", "--grace", "0s")
    assert "hold gc adopt" in operator.run("gc", "runs").stdout
    operator.run("crew", "add", lost)
    operator.run("gc", "adopt", input="n\n", status=1)
    assert operator.json("gc", "adopt", "--yes") == {"adopted": True}

    assert lost in operator.run("gc", "reconcile", lost, status=1).stderr
    assert operator.json("gc", "--grace", "0s", status=1)["reconciled"]["failed"] == 1
    assert f"{lost}  awaited" in operator.run("gc", "unreconciled").stdout
    assert inherited.exists()
    assert "Waived 1 user" in operator.run("gc", "waive", lost, input="y\n").stdout
    operator.run("gc", "--grace", "0s", "--no-reconcile")
    assert not inherited.exists()


@pytest.mark.parametrize("engine", ["sqlite"], indirect=True)
async def test_progress_shows_the_phase_of_a_running_collection(hold):
    shown = []

    async def slow_pds(reader, writer):
        await eventually(lambda: any(text.startswith("reconciling") for text in shown))
        writer.close()

    async with (
        await asyncio.start_server(slow_pds, "127.0.0.1", 0) as pds,
        HoldClient(hold.url, KeyTokens(hold.operator.key)) as client,
    ):
        await hold.member(hold.stranger(pds=f"http://127.0.0.1:{pds.sockets[0].getsockname()[1]}"))
        watching = asyncio.create_task(watch_progress(client, shown.append))
        await client.run_gc()
        watching.cancel()
    assert "reconciling: 0 blobs scanned, 0 unused" in shown
