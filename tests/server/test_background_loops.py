"""Each loop of a running hold logs an exception that nobody foresaw, and then goes on with its work."""

import asyncio
import signal

import pytest
from structlog.testing import capture_logs

from hold.backends.db.connect import connect
from hold.base.clock import MINUTE, SECOND
from tests.policy.billing.helpers import balance, buy, funded, replica_of, spend
from tests.policy.replicas.helpers import end_session
from tests.support.callers import Caller
from tests.support.engines import on_postgres
from tests.support.harness import eventually
from tests.support.receivers import WebhookReceiver
from tests.support.stripe import StripeStandIn, manual_settings
from tests.support.xrpc import decode_frame, start_upload

TIERS = "tiers: {small: %s}\ndefaults: {new_crew_tier: small}\n"


class Unforeseen(Exception):
    pass


class Fault:
    """One exception, raised in a task that the hold had started when the fault was planted."""

    def __init__(self, monkeypatch, logs):
        self._monkeypatch, self._logs = monkeypatch, logs
        self.struck = False

    def plant(self, owner, method, about=""):
        """In the next call of an async method that has this text in its arguments."""
        real, loops = getattr(owner, method), asyncio.all_tasks() - {asyncio.current_task()}

        def fail_once(*args, **options):
            if not self.struck and asyncio.current_task() in loops and about in repr(args):
                self.struck = True
                self._logs.clear()
                raise Unforeseen
            return real(*args, **options)

        self._monkeypatch.setattr(owner, method, fail_once)

    @property
    def was_logged(self):
        return any(entry["log_level"] == "error" and entry.get("exc_info") for entry in self._logs)


@pytest.fixture
def fault(monkeypatch):
    with capture_logs() as logs:
        yield Fault(monkeypatch, logs)


@pytest.fixture
def quota_file(tmp_path):
    path = tmp_path / "quotas.yaml"
    path.write_text(TIERS % 1000)
    return path


async def as_time_passes(clock, condition, step=SECOND):
    def check():
        clock.advance(step)
        return condition()

    await eventually(check)


async def has_limit(user, limit):
    return (await user.quota())["limit"] == limit


async def test_a_scheduled_job_runs_again(start_hold, clock, fault):
    hold = await start_hold(gc={"enabled": False})
    fault.plant(hold.app.store, "list_parts")
    upload_id = await start_upload(hold.operator)
    [staged] = hold.settings.blob_dir.rglob(upload_id)
    await as_time_passes(clock, lambda: fault.struck, 5 * SECOND)
    assert staged.exists()

    clock.advance(hold.settings.uploads.expiry)
    await as_time_passes(clock, lambda: not staged.exists(), MINUTE)
    assert fault.was_logged


async def test_alerts_are_still_sent(start_hold, clock, fault):
    async with WebhookReceiver() as hooks:
        hold = await start_hold()
        fault.plant(hold.app.db, "all", "alert_deliveries")
        await as_time_passes(clock, lambda: fault.struck)

        await hold.operator.call("putAlertContact", channel="webhook", address=hooks.url)
        assert (await hooks.nth(1)).json["data"]["userDid"] == hold.operator.did
    assert fault.was_logged


async def test_payments_are_still_credited(start_hold, clock, fault):
    async with StripeStandIn(clock) as stripe:
        hold = await start_hold(**stripe.settings())
        fault.plant(hold.app.db, "all", "stripe_events")
        await as_time_passes(clock, lambda: fault.struck)

        user = await hold.member()
        await buy(stripe, user, "credits", "small")
        assert await balance(user) > 0
    assert fault.was_logged


async def test_integrity_checks_are_still_run(start_hold, clock, fault):
    hold = await start_hold(**manual_settings())
    fault.plant(hold.app.db, "all", "credit_purchases")
    await as_time_passes(clock, lambda: fault.struck)

    user = await funded(hold, 20)
    await user.push(b"layer")
    await spend(user, "check")

    async def report():
        return (await user.call("listPurchases"))["purchases"][0].get("report")

    assert (await eventually(report))["blobs"] == 2
    assert fault.was_logged


@on_postgres
async def test_a_replica_still_follows_the_reload_of_another(start_hold, clock, fault, quota_file):
    first = await start_hold(quota={"file": str(quota_file)})
    second = await replica_of(first).start()
    try:
        fault.plant(second.app.db, "all", "FROM replicas")
        await as_time_passes(clock, lambda: fault.struck)

        user = Caller(second, (await first.member()).key)
        quota_file.write_text(TIERS % 2000)
        await first.operator.call("reloadQuotas")
        await as_time_passes(clock, lambda: has_limit(user, 2000))
    finally:
        await second.stop()
    assert fault.was_logged


async def test_the_firehose_still_sends_live_events(hold, fault):
    fault.plant(hold.app.db, "all", "FROM repo_events")
    async with hold.subscribe() as socket:
        await eventually(lambda: fault.struck)
        for _ in range(2):  # the subscriber may find the first by itself, but must be woken for the second
            await hold.member()
            _, event = decode_frame(await socket.receive_bytes(timeout=20))
            assert event["rev"] == (await hold.head())["rev"]
    assert fault.was_logged


@on_postgres
async def test_a_replica_still_takes_back_the_lock_that_shows_it_is_running(hold, fault, postgres):
    fault.plant(hold.app.db, "exclusive", "replica:")
    await end_session(postgres, hold)
    await eventually(lambda: fault.struck)

    # A writer's lock is held only inside a transaction, and no job is due.
    held = "SELECT 1 FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND state = 'idle'"
    await eventually(lambda: hold.app.db.value(held))
    assert fault.was_logged


@on_postgres
async def test_postgres_still_gets_heartbeats(start_hold, fault, monkeypatch):
    import asyncpg

    from hold.backends.db import postgres

    monkeypatch.setattr(postgres, "_HEARTBEAT_SECONDS", 0.1)
    hold = await start_hold()
    fault.plant(asyncpg.Connection, "execute", "SELECT WHERE current_setting")
    await eventually(lambda: fault.struck)

    since = await hold.app.db.value("SELECT clock_timestamp()")
    beat = (
        "SELECT 1 FROM pg_stat_activity WHERE query LIKE 'SELECT WHERE current_setting%' AND query_start > $1"
    )
    await eventually(lambda: hold.app.db.value(beat, since))
    assert fault.was_logged


@on_postgres
async def test_sighup_still_reloads_the_quota_file(start_process, quota_file):
    hold = await start_process(quota={"file": str(quota_file)})
    user = await hold.member()
    async with connect(hold.settings) as db:
        # Another process cannot be patched, so the database refuses once: a sequence is not rolled back.
        async with db.write() as tx:
            await tx.run("CREATE SEQUENCE tries")
            await tx.run(
                """ALTER TABLE facts ADD CONSTRAINT unforeseen
                   CHECK (name <> 'quota_policy' OR nextval('tries') > 1) NOT VALID"""
            )
        quota_file.write_text(TIERS % 2000)
        hold.process.send_signal(signal.SIGHUP)
        await eventually(lambda: db.value("SELECT is_called FROM tries"))

    quota_file.write_text(TIERS % 3000)
    hold.process.send_signal(signal.SIGHUP)
    await eventually(lambda: has_limit(user, 3000))
    assert "unforeseen" in hold.log.read_text()
