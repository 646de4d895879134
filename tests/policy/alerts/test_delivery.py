import asyncio

import pytest
from standardwebhooks import WebhookVerificationError

from hold.base.clock import DAY, HOUR, SECOND, parse_instant
from hold.policy.alerts.delivery_worker import POLL, POOLS
from hold.policy.alerts.model import Undelivered
from hold.policy.alerts.outbox import KEPT_FOR
from hold.policy.alerts.queue import BACK_OFF, LEASE, enqueue, lease, next_due, settle
from hold.policy.alerts.service import Alert
from hold.records.ownership.status import Ownership, Standing
from tests.policy.alerts.helpers import by_mail, deliveries, raise_alert, settled, subscribe
from tests.support.engines import on_sqlite
from tests.support.harness import Harness, merged
from tests.support.needs import free_port
from tests.support.receivers import WebhookReceiver


async def test_an_alert_has_one_id_on_both_channels(start_hold, hooks, mailbox):
    hold = await start_hold(alerts=hooks.settings | by_mail(mailbox))
    alert_id = await raise_alert(hold, "Nearly full.", used=7)
    hook, mail = await hooks.nth(1), await mailbox.nth(1)
    body = hook.verified()
    assert parse_instant(body.pop("timestamp")) == hold.clock.now()
    assert body == {"type": "test", "hold": hold.did, "summary": "Nearly full.", "data": {"used": 7}}
    with pytest.raises(WebhookVerificationError):
        hook.verified("whsec_" + "A" * 32)
    assert (hook.id, mail["Message-ID"]) == (alert_id, f"<{alert_id}@hold.test>")
    assert [(item["status"], item["attempts"]) for item in await settled(hold)] == [("delivered", 1)] * 2


async def test_nothing_is_queued_without_a_destination_or_a_commit(start_hold, hooks):
    hold = await start_hold()
    assert await raise_alert(hold) is await raise_alert(hold, user=hold.operator) is None
    await hold.restart(alerts=hooks.settings)
    with pytest.raises(ZeroDivisionError):
        async with hold.app.db.write() as tx:
            assert await hold.app.alerts.to_operator(tx, Alert("test", "Undone.", {}))
            raise ZeroDivisionError
    assert await deliveries(hold) == []


async def test_once_is_true_once_per_window_across_a_restart(hold, clock):
    async def once(key):
        async with hold.app.db.write() as tx:
            return await hold.app.alerts.once(tx, key, HOUR)

    assert [await once("a"), await once("a"), await once("b")] == [True, False, True]
    await hold.restart()
    clock.advance(HOUR - 1)
    await hold.app.outbox.prune()
    assert not await once("a")
    clock.advance(1)
    assert [await once("a"), await once("a")] == [True, False]


async def test_backs_off_then_fails_and_is_retried_by_an_admin(start_hold, hooks, clock):
    hold = await start_hold(alerts=hooks.settings, gc={"enabled": False})
    hooks.status = 500
    alert_id = await raise_alert(hold)
    for attempt, wait in enumerate(BACK_OFF, start=1):
        [item] = await settled(hold)
        assert (item["attempts"], parse_instant(item["nextAttemptAt"])) == (attempt, clock.now() + wait)
        assert await next_due(hold.app.db, clock.now() + wait - 1, POOLS[0]) is None
        clock.advance(wait)
    [item] = await settled(hold)
    assert (item["status"], item["error"]) == ("failed", "the receiver answered with status 500")
    assert await deliveries(hold, status="failed") == [item]
    assert await hold.app.outbox.depth() == {"pending": 0, "failed": 1}

    hooks.status = 200
    assert (await (await hold.member()).refused("retryAlerts")).status == 403
    assert await hold.operator.call("retryAlerts", id="msg_other") == {"retried": 0}
    assert await hold.operator.call("retryAlerts", id=alert_id) == {"retried": 1}
    [item] = await settled(hold)
    assert (item["status"], item.get("error")) == ("delivered", None)
    assert [(hook.id, hook.body) for hook in hooks.received] == [(alert_id, hooks.received[0].body)] * 11
    assert await hold.operator.call("retryAlerts") == {"retried": 0}


@on_sqlite
@pytest.mark.parametrize(
    ("status", "headers", "wait"),
    [
        (410, {}, None),
        (307, {"Location": "/elsewhere"}, BACK_OFF[0]),
        (429, {"Retry-After": "120"}, 120 * SECOND),
        (503, {"Retry-After": "999999999"}, DAY),
        (503, {"Retry-After": "soon"}, BACK_OFF[0]),
    ],
)
async def test_the_answer_decides_the_next_attempt(start_hold, hooks, clock, status, headers, wait):
    hold = await start_hold(alerts=hooks.settings)
    hooks.status, hooks.headers = status, headers
    await raise_alert(hold)
    [item] = await settled(hold)
    assert item["status"] == ("pending" if wait else "failed")
    assert parse_instant(item.get("nextAttemptAt") or item["endedAt"]) == clock.now() + (wait or 0)
    assert len(hooks.received) == 1


async def test_pruning_takes_only_what_ended_long_ago(start_hold, hooks, clock):
    hold = await start_hold(alerts=hooks.settings, gc={"enabled": False})
    for hooks.status in (200, 410, 500):
        await raise_alert(hold)
        await settled(hold)
    for step, left in ((KEPT_FOR - 1, ["pending", "failed", "delivered"]), (1, ["pending"])):
        clock.advance(step)
        await hold.app.outbox.prune()
        assert [item["status"] for item in await deliveries(hold)] == left


async def test_a_silent_receiver_delays_no_other(start_hold, hooks, mailbox):
    hold = await start_hold(alerts=by_mail(mailbox))
    stuck, other = await hold.member(), await hold.member()
    async with WebhookReceiver() as silent:
        await subscribe(stuck, silent)
        await subscribe(other, hooks)
        await settled(hold)
        silent.answering.clear()
        mailbox.answering.clear()
        await raise_alert(hold)
        ids = await asyncio.gather(*(raise_alert(hold, user=stuck) for _ in range(40)))
        await silent.nth(2)
        await mailbox.nth(1)
        assert await raise_alert(hold, user=other) == (await hooks.nth(2)).id
        await stuck.push(b"layer")
        assert len(silent.received) == 2
        silent.answering.set()
        await silent.nth(41)
        assert [hook.id for hook in silent.received[1:]] == ids


async def test_a_lease_is_exclusive_until_it_ends_and_a_late_outcome_is_ignored(hold, clock):
    now, pool = clock.now() + DAY, POOLS[0]  # not yet due for the hold's own courier
    async with hold.app.db.write() as tx:
        for _ in range(2):
            await enqueue(tx, now, "operator", ["webhook"], Alert("test", "", {}))
        first = await lease(tx, now, await next_due(tx, now, pool))
        assert await next_due(tx, now + LEASE - 1, pool) is None
        assert await next_due(tx, now + LEASE, pool) is not None
        second = await lease(tx, now + LEASE, first.seq)
        await settle(tx, now + LEASE, first, Undelivered("late", temporary=False))
        assert await next_due(tx, now + LEASE, pool) is None
        await settle(tx, now + LEASE, second, None)
    assert [item["status"] for item in await deliveries(hold)] == ["pending", "delivered"]


@pytest.mark.parametrize("engine", ["postgres"], indirect=True)
async def test_replicas_send_each_alert_once_and_take_over(start_hold, hooks, clock, directory):
    hold = await start_hold(alerts=hooks.settings, server={"public_url": "http://localhost:1"})
    replica = Harness(merged(hold.config, {"server": {"addr": f"127.0.0.1:{free_port()}"}}), clock, directory)
    await replica.start()
    try:
        ids = await asyncio.gather(*(raise_alert(either) for either in (hold, replica) * 10))
        await settled(hold)
        assert sorted(hook.id for hook in hooks.received) == sorted(ids)
        await hold.stop()
        hooks.answering.clear()
        abandoned = await raise_alert(replica)
        await hooks.nth(21)
        await hold.start()
    finally:
        await replica.stop()
    hooks.answering.set()
    assert await next_due(hold.app.db, clock.now(), POOLS[0]) is None
    clock.advance(LEASE + POLL)
    assert (await hooks.nth(22)).id == abandoned


@on_sqlite
async def test_a_halted_or_failed_collection_alerts_the_operator(start_hold, hooks, monkeypatch):
    hold = await start_hold(alerts=hooks.settings)
    await hold.gc()
    assert await deliveries(hold) == []

    async def not_ours():
        return Ownership(Standing.UNMARKED)

    async def broken():
        raise RuntimeError

    for number, (status, look) in enumerate((("halted", not_ours), ("failed", broken)), start=1):
        monkeypatch.setattr(hold.app.ownership, "look", look)
        assert (await hold.operator.call("runGc", dryRun=True))["status"] == status
        report = await hold.operator.call("runGc")
        body = (await hooks.nth(number)).verified()
        assert body["type"] == f"gc.{status}"
        assert body["data"] == {"run": report["id"], "trigger": "request", "reason": report["reason"]}
        [entry] = (await hold.operator.call("listAuditLog", action="gc.run", limit=1))["entries"]
        assert (entry["actor"], entry["detail"]["status"]) == (hold.operator.did, status)
