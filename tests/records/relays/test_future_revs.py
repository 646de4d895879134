"""One write under a wrong clock leaves the rev in the future."""

import pytest
from structlog.testing import capture_logs

from hold.base.clock import DAY, MINUTE, SECOND
from hold.base.errors import SetupError
from hold.ops.reset_rev import reset_rev
from tests.ops.helpers import faults
from tests.policy.replicas.test_monitoring import scrape
from tests.records.relays.helpers import doctors_lines, in_time, lists
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.terminal import Terminal
from tests.support.xrpc import car_blocks, export, signer

YEAR = 365 * DAY


async def write_ahead(hold, duration):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hold.app.repo, "_clock", type(hold.clock)(hold.clock.now() + duration))
        await hold.operator.push(b"from the future")


async def test_it_is_reported_and_a_reset_lets_the_relay_follow_again(hold, relay, engine, reference):
    await eventually(lambda: lists(relay, hold))
    await write_ahead(hold, YEAR)
    with capture_logs() as logs:
        await hold.member()
        await hold.member()
    await eventually(lambda: relay.dropped.count("future rev") >= 3)
    assert sum("hold repo reset-rev" in entry["event"] for entry in logs) == 1
    [(status, text)] = await doctors_lines(hold, "rev")
    assert status == "warning" and "365d ahead" in text and "hold repo reset-rev" in text
    assert (await scrape(hold))["rev_ahead_seconds"] == YEAR / SECOND
    layers = await hold.records("layer")

    hold.clock.advance(SECOND)
    relay.records.clear()
    if engine:
        done = await reset_rev(hold.settings, hold.clock)
    else:
        with pytest.raises(SetupError, match="already using"):
            await reset_rev(hold.settings, hold.clock)
        await hold.stop()
        done = await reset_rev(hold.settings, hold.clock)
        await hold.start()
    assert done["rev"] < done["formerRev"] and await hold.records("layer") == layers
    await in_time(hold.clock, lambda: lists(relay, hold))
    assert (await doctors_lines(hold, "rev"), relay.warnings, await faults(hold)) == ([], [], [])
    await reference.verify_repo(await export(hold), hold.did, signer(hold))
    since = await export(hold, since=(await hold.head())["rev"])
    assert not any(b"io.atcr.hold.layer" in block for _, block in car_blocks(since))


@on_sqlite
async def test_when_the_clock_gets_there_no_record_key_is_used_twice(start_hold, clock):
    hold = await start_hold()
    await write_ahead(hold, DAY)
    await hold.stop()
    await reset_rev(hold.settings, clock)
    clock.advance(DAY)
    await hold.start()
    await hold.operator.push(b"at the same instant")
    assert (len(await hold.records("layer")), await faults(hold)) == (2, [])


@on_sqlite
async def test_the_command_changes_only_a_rev_that_relays_refuse(start_hold):
    hold = await start_hold()
    await write_ahead(hold, 4 * MINUTE)
    head = await hold.head()
    assert "nothing was changed" in (await Terminal(hold).lines("repo", "reset-rev"))[-1]
    assert await hold.head() == head
    await write_ahead(hold, YEAR)
    await hold.stop()
    assert (await Terminal(hold).json("repo", "reset-rev"))["changed"]
    await hold.start()
    assert "repo.rev_reset" in [
        entry["action"] for entry in (await hold.operator.call("listAuditLog"))["entries"]
    ]
