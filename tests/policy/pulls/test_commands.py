"""The commands for pulls, passes, partners and reports, against a running hold."""

import asyncio
import csv

import pytest

from hold.base.clock import DAY, HOUR, Clock, format_instant
from tests.support.clock import ManualClock
from tests.support.engines import on_sqlite
from tests.support.images import Layout
from tests.support.terminal import Shell

pytestmark = on_sqlite


@pytest.fixture
def clock():
    """Behind the real time, by which the commands make their tokens, so it can advance by a few hours."""
    return ManualClock(Clock().now() // DAY * DAY - DAY)


@pytest.fixture
def image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    layout = Layout(tmp_path / "layout")
    layout.list(layout.image([layout.blob(b"l" * 1000)]))
    return layout.path


def shells(hold):
    """The operator's, and an anonymous one."""
    anonymous = Shell(HOLD_URL=hold.url, HOLD_DATA_DIR="no-keys-here")
    return anonymous.using(HOLD_KEY=hold.settings.operator_key_path), anonymous


async def test_pulling_with_a_pass_and_resetting_counters(limited, image):
    hold = await limited(anonymous=1)
    operator, anonymous = shells(hold)

    def session():
        operator.run("push", image, "app:v1")
        pull = ("pull", "app:v1", "--user", hold.operator.did)
        anonymous.run(*pull, "first")
        assert "1 pull in 6h" in (error := anonymous.error(*pull, "refused"))
        assert "try again in 6h" in error
        assert "0 of 1 pull left" in anonymous.run("pulls").stdout
        assert "unlimited" in operator.run("pulls").stdout

        token = operator.run("pass", "issue", "--allowance", 5, "--expires", "1d", "--label", "CI").stdout
        anonymous.run(*pull, "by-flag", "--pass", token)
        with_pass = anonymous.using(HOLD_PULL_PASS=token)
        with_pass.run(*pull, "by-variable")
        assert with_pass.json("pulls")["remaining"] == 3

        [listed] = operator.json("pass", "list")["passes"]
        operator.run("pass", "revoke", listed["id"])
        assert "revoked" in operator.run("pass").stdout
        assert with_pass.error(*pull, "revoked").endswith("has been revoked")
        assert "characters" in anonymous.error(*pull, "garbled", "--pass", "a\nb")
        operator.run("pass", "issue", "--allowance", 5, status=2)

        operator.run("pulls", "reset", status=2)
        operator.run("pulls", "reset", "--address", "127.0.0.1")
        anonymous.run("key", "new", "stranger.key")
        assert anonymous.run(*pull, "after-reset", "--key", "stranger.key").stderr == ""

    await asyncio.to_thread(session)


async def test_a_pull_shows_the_reminder(limited, image):
    hold = await limited("delay", reminder_from=1)
    operator, anonymous = shells(hold)
    await asyncio.to_thread(operator.run, "push", image, "app:v1")
    pulled = await asyncio.to_thread(anonymous.run, "pull", "app:v1", "--user", hold.operator.did, "out")
    assert "past 100 they are delayed" in pulled.stderr


async def test_partners_and_reports(start_hold, image, clock):
    hold = await start_hold()
    operator, _ = shells(hold)
    period = [format_instant(clock.now() + days * DAY)[:10] for days in (0, 1)]

    def push():
        operator.run("partner", "add", "acme", "--name", "Acme Builds")
        operator.run("push", image, "app:v1", "--partner", "acme")
        assert "no partner 'amce'" in operator.run("push", image, "other", "--partner", "amce").stderr
        assert "Acme Builds" in operator.run("partner").stdout
        assert operator.json("partner", "list")["partners"][0]["repositories"] == 1
        return operator.json("pull", "app:v1", "out")["transferredBytes"]

    def report():
        found = operator.json("report", "attribution", "acme", *period)
        assert (found["byteHours"], found["egressBytes"] > pulled) == (3000, True)
        did, egress = hold.operator.did, str(found["egressBytes"])
        assert list(
            csv.reader(operator.run("report", "attribution", "acme", *period, "--csv").stdout.splitlines())
        ) == [
            ["userDid", "repository", "byteHours", "egressBytes"],
            [did, "app", "3000", egress],
        ]
        assert (
            operator.run("report", "usage", *period, "--csv").stdout.splitlines()[1]
            == f'"{did}",3000,{egress}'
        )
        assert "3,000" in operator.run("report", "usage", *period).stdout
        assert " app " in operator.run("report", "usage", *period, "--user", did).stdout
        assert "Nothing" in operator.run("report", "usage", "2001-01-01", "2001-02-01").stdout
        assert "not a date" in operator.error("report", "usage", "yesterday", "today")
        operator.run("report", "usage", *period, "--csv", "--json", status=2)

    pulled = await asyncio.to_thread(push)
    clock.advance(3 * HOUR)
    await asyncio.to_thread(report)
