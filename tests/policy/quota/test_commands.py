"""The quota policy's commands, against a running hold."""

import asyncio
import os
import select

import pytest

from hold.base.clock import DAY, MINUTE, format_instant
from tests.support.callers import refusal
from tests.support.quota import override, push_bytes
from tests.support.terminal import Shell, Terminal

pytestmark = pytest.mark.parametrize("engine", ["sqlite"], indirect=True)

TIERS = "tiers: {small: %s, large: 1MB}\ndefaults: {new_crew_tier: small}\n"


@pytest.fixture
async def hold(start_hold, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quotas.yaml").write_text(TIERS % "1KB")
    return await start_hold(
        quota={"file": str(tmp_path / "quotas.yaml"), "grace_percent": 50, "grace_period": "1d"},
    )


@pytest.fixture
def terminal(hold):
    return Terminal(hold)


async def test_overrides_are_set_explained_and_removed(hold, terminal):
    user = await hold.member()
    whose = ("--user", user.did)
    options = ("--rule", "max", "--expires", "30d", "--reason", "[red]move")
    assert "expiresAt" in await terminal.json("override", "set", "storage", "3KB", *whose, *options)
    await terminal.json("override", "set", "storage", "2KB", *whose, "--rule", "min")
    await terminal.json("override", "set", "storage", "100", *whose, "--repository", "scratch")
    await terminal.json("override", "set", "manifests", "unlimited", *whose)
    assert (await user.quota())["limit"] == 2048
    assert len(await terminal.lines("override", *whose)) == 5

    explained = await terminal.lines("quota", "--explain", *whose, "--repository", "scratch")
    assert explained[2:5] == [
        "storage 0 B hard 1.0 KB the default tier, small",
        "3.0 KB override, rule max ([red]move)",
        "2.0 KB override, rule min",
    ]
    assert "100 B override for scratch, rule set" in explained
    assert await terminal.lines("override", "remove", "storage", *whose) == ["Removed 2 overrides"]
    assert (await user.quota())["limit"] == 1024

    assert "--user or --pool" in await terminal.error("override", "set", "storage", "1KB", status=2)
    assert "manifests:" in await terminal.error("override", "set", "manifests", "1KB", *whose, status=2)
    assert "past" in await terminal.error(
        "override", "set", "storage", "1", *whose, "--expires", "2020-01-01"
    )


async def test_a_pool_from_creation_to_deletion(hold, terminal):
    user = await hold.member()
    await push_bytes(user, 512)
    await terminal.json("pool", "create", "team", "--limit", "2KB", "--manifests", 5, "--add", user.did)
    assert "already" in await terminal.error("pool", "create", "team")
    assert "no pool" in await terminal.error("pool", "edit", "other", "--limit", "1KB")
    edited = await terminal.json("pool", "edit", "team", "--manifests", "unlimited", "--mode", "soft")
    assert [(each.get("limit"), each["mode"]) for each in edited["limits"]] == [
        (2048, "soft"),
        *[(None, "soft")] * 2,
    ]
    await terminal.json("pool", "clone", "team", "copy", "--description", "[b]Two\nlines")
    assert (await terminal.lines("pool", "--search", "lines"))[1:] == [
        r"copy 1 512 B 2.0 KB ok [b]Two\nlines"
    ]
    assert f"{user.did} 512 B 512 B 100%" in await terminal.lines("pool", "show", "copy")

    assert "still has 1 member" in await terminal.error("pool", "delete", "team")
    await terminal.json("pool", "edit", "team", "--remove", user.did)
    await terminal.json("pool", "delete", "team")
    assert [pool["name"] for pool in (await terminal.json("pool"))["pools"]] == ["copy"]


async def test_grace_history_and_overview(hold, terminal):
    one, two = await hold.member(), await hold.member(tier="large")
    await two.notify(await push_bytes(one, 1536))
    await push_bytes(two, 512)
    await hold.app.usage_tracker.tick()

    ends_at = (await one.quota())["graceEndsAt"]
    shown = await terminal.lines("quota", "--user", one.did)
    assert f"In grace: pushes are admitted up to 1.5 KB until {ends_at}" in shown
    days = await terminal.lines("quota", "history", "--user", one.did, "--days", 2)
    assert [line.partition(" ")[2] for line in days] == ["Used", "0 B", "1.5 KB"]
    assert (await terminal.lines("quota", "history", "--hold"))[-1].endswith("3.5 KB 2.1 KB")
    overview = await terminal.lines("overview", "--top", 1)
    assert "= Used 3.5 KB what users are charged for" in overview
    assert "Saved: 1.5 KB in all, by storing each layer once." in overview
    assert overview[-2:] == ["User Used Limit", f"{two.did} 2.0 KB 1.0 MB"]


async def test_reload_is_audited_and_a_bad_file_is_named(hold, terminal):
    user = await hold.member()
    hold.settings.quota.file.write_text(TIERS % "2KB")
    assert await terminal.lines("quota", "reload") == ["Reloaded, with 2 tiers"]
    hold.settings.quota.file.write_text(TIERS % "lots")
    assert "'lots' is not a size" in "".join(await terminal.lines("quota", "reload", status=1))
    assert (await user.quota())["limit"] == 2048
    entries = (await terminal.json("audit", "--action", "settings.quota"))["entries"]
    assert [entry.get("actor") for entry in entries] == [hold.operator.did, None]


@pytest.mark.parametrize("expiry", ["9999-12-31T23:59:59-05:00", "0001-01-01T00:00:00+05:00"])
async def test_an_expiry_outside_the_calendar_is_refused(hold, terminal, expiry):
    user = await hold.member()
    assert (await refusal(override(hold, user, 1, expiresAt=expiry))).status == 400
    command = ("override", "set", "storage", "1KB", "--user", user.did, "--expires", expiry)
    assert "outside the years 1 to 9999" in await terminal.error(*command, status=2)


async def test_csv_sends_no_control_character_to_a_terminal(hold):
    user = await hold.member()
    await push_bytes(user, 1000, repository="a\x1b[2Jb")
    hold.clock.advance(MINUTE)
    period = [format_instant(hold.clock.now() + days * DAY)[:10] for days in (-1, 1)]
    command = ("report", "usage", *period, "--user", user.did, "--csv")
    shell = Shell(HOLD_DATA_DIR=hold.settings.data_dir, HOLD_PUBLIC_URL=hold.settings.server.url)
    assert b'"a\x1b[2Jb"' in (await asyncio.to_thread(shell.run, *command)).stdout_bytes

    screen, device = os.openpty()
    with open(screen, "rb", buffering=0) as shown, open(device, "wb") as stdout:
        assert await asyncio.to_thread(shell.start(*command, stdout=stdout).wait) == 0
        text = b""
        while b"2Jb" not in text and select.select([shown], [], [], 10)[0]:
            text += shown.read(4096)
    assert rb'"a\x1b[2Jb"' in text
