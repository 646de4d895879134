"""Opens a copy of a kept hold with today's code, at the instant when it was recorded."""

import asyncio
import json
from dataclasses import dataclass
from unittest import mock

import pytest

from hold.client import PrivateKey
from tests.support.callers import Caller
from tests.support.clock import ManualClock
from tests.support.harness import Harness, merged
from tests.support.receivers import MailReceiver, WebhookReceiver
from tests.support.stripe import StripeStandIn
from tests.support.terminal import Shell
from tests.support.user_pds import StandInPds


@dataclass(frozen=True)
class Opened:
    """`callers` has the users by name, and "operator". `hooks` receives the operator's alerts."""

    hold: Harness
    recorded: dict
    callers: dict
    hooks: WebhookReceiver


@pytest.fixture(params=[False, True], ids=["in-place", "restored"])
def restored(request):
    """Whether the hold comes from the backup file, rather than from the engine's own files."""
    return request.param


@pytest.fixture
def kept_engine(engine, restored):
    """The name of the engine that the release wrote this data on."""
    return "postgres" if engine or restored else "sqlite"


@pytest.fixture
def recorded(release, kept_engine):
    return release.recorded(kept_engine)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `hold` in the folder where `opened` writes config.yaml."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: asyncio.to_thread(Shell().json, *arguments)


@pytest.fixture
async def opened(release, restored, kept_engine, recorded, config, directory, command, tmp_path):
    clock = ManualClock(recorded["instant"])
    async with (
        StandInPds() as pds,
        StripeStandIn(clock) as stripe,
        WebhookReceiver() as hooks,
        MailReceiver(tmp_path, security="none") as mailbox,
    ):
        addresses = {
            "billing": {"stripe_api_base": stripe.url},
            "alerts": hooks.settings | {"smtp": mailbox.settings},
        }
        hold = Harness(merged(merged(release.config, config), addresses), clock, directory)
        (tmp_path / "config.yaml").write_text(json.dumps(hold.config))
        release.copy_data(kept_engine, tmp_path / "data")
        if restored:
            await _restore(release, tmp_path / "data", command, clock)
        elif kept_engine == "postgres":
            await _load_dump(release, config["database"]["url"])
        users = _users(recorded, hold, pds)
        try:
            await hold.start()
            yield Opened(hold, recorded, users | {"operator": hold.operator}, hooks)
        finally:
            await hold.stop()


async def _restore(release, data, command, clock):
    for key in data.glob("*.key"):
        key.unlink()  # the backup must bring them
    # A command reads the system's clock, and the restore would otherwise lie in the hold's future.
    with mock.patch("time.time_ns", return_value=clock.now() * 1_000_000):
        await command("restore", "--adopt", release.backup)


async def _load_dump(release, url):
    import asyncpg

    connection = await asyncpg.connect(url)
    try:
        await connection.execute(release.dump)
    finally:
        await connection.close()


def _users(recorded, hold, pds):
    """Also puts the directory and their PDS back as they were."""
    users = {}
    for name, user in recorded["users"].items():
        key = PrivateKey.load(user["testKey"].encode())
        users[name] = Caller(hold, key, user["did"])
        if user["did"].startswith("did:plc:"):
            hold.directory.register(key, pds=pds.url, did=user["did"])
    pds.records.update(recorded["pdsRecords"])
    pds.fail(user=users[recorded["unreachableUser"]])
    return users
