"""Which alerts and audit entries the quota rules raise, and when."""

import signal
from os import urandom

import pytest

from hold.base.clock import DAY, HOUR, MINUTE, format_instant
from tests.policy.alerts.helpers import by_mail, deliveries, settled, subscribe
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import over_quota, override, push_bytes


@pytest.fixture
def limited(start_hold, hooks):
    async def start(alerts=None, **quota):
        alerts = hooks.settings | (alerts or {})
        return await start_hold(quota={"default_limit": 1000, **quota}, alerts=alerts, gc={"enabled": False})

    return start


class Inbox:
    """The quota alerts that have been queued for one recipient."""

    def __init__(self, hold, recipient="operator"):
        self._hold, self._recipient, self.alerts = hold, recipient, []

    async def news(self):
        """Those since the last call: each threshold's number, or else the kind."""
        listed = await deliveries(self._hold, recipient=self._recipient)
        seen, self.alerts = len(self.alerts), [item for item in listed[::-1] if "quota." in item["kind"]]
        return [item["data"].get("threshold", item["kind"]) for item in self.alerts[seen:]]


async def subscriber(hold, hooks):
    user = await hold.member()
    await settled(hold)
    user.secret = await subscribe(user, hooks, "/user")
    return user, Inbox(hold, user.did)


async def audited(reader, action="quota."):
    entries = (await reader.call("listAuditLog", action=action))["entries"]
    return [entry["detail"].get("threshold", entry["action"]) for entry in entries[::-1]]


async def tick(hold, duration):
    hold.clock.advance(duration)
    await hold.app.scheduler.jobs["quota-clock"].run()


async def test_each_threshold_alerts_once_at_its_exact_byte(limited, hooks):
    hold = await limited()
    (user, own), operators = await subscriber(hold, hooks), Inbox(hold)
    for size, to_user, to_operator in (
        (599, [], []),
        (1, [], [60]),
        (199, [], []),
        (1, [80], [80]),
        (99, [], []),
        (1, [90], [90]),
        (49, [], []),
        (1, [95], [95]),
        (50, [], []),
    ):
        await push_bytes(user, size)
        assert (await own.news(), await operators.news()) == (to_user, to_operator)
    await settled(hold)
    first = next(hook for hook in hooks.received if hook.id == own.alerts[0]["id"])
    data = {"userDid": user.did, "resource": "storage", "used": 800, "limit": 1000, "threshold": 80}
    assert (first.path, first.verified(user.secret)["data"]) == ("/hook/user", data)
    assert await audited(user) == [80, 90, 95]

    await hold.restart()
    await hold.app.usage_tracker.review_everyone()
    assert await own.news() == await operators.news() == []


async def test_a_threshold_is_rearmed_only_by_falling_below_it(limited, hooks):
    hold = await limited({"thresholds": [50, 70]})
    user, own = await subscriber(hold, hooks)
    await push_bytes(user, 699)
    byte, more = await push_bytes(user, 1), await push_bytes(user, 100)
    assert await own.news() == [50, 70]
    await user.delete(more)
    await user.notify(more)
    await user.delete(more)
    assert await own.news() == []
    await user.delete(byte)
    assert await own.news() == []
    await user.notify(byte)
    assert await own.news() == [70]


async def test_a_limit_that_falls_crosses_thresholds_too(limited, hooks, clock):
    hold = await limited()
    user, own = await subscriber(hold, hooks)
    await override(hold, user, 5000, expiresAt=format_instant(clock.now() + HOUR))
    await push_bytes(user, 900)
    await tick(hold, HOUR - 1)
    assert await own.news() == []
    await tick(hold, 1)
    assert await own.news() == [90]
    await override(hold, user, 900)
    assert await own.news() == [95]


async def test_grace_alerts_at_its_start_and_its_end(limited, hooks, clock):
    hold = await limited({"thresholds": [], "operator_thresholds": []}, grace_percent=20, grace_period="1d")
    (user, own), operators = await subscriber(hold, hooks), Inbox(hold)
    await push_bytes(user, 1000)
    assert await own.news() == []
    byte = await push_bytes(user, 1)
    assert await own.news() == await operators.news() == ["quota.grace_started"]
    assert own.alerts[0]["data"]["graceEndsAt"] == format_instant(clock.now() + DAY)
    await tick(hold, DAY - 1)
    assert await own.news() == []
    await tick(hold, 1)
    await tick(hold, MINUTE)
    assert await own.news() == await operators.news() == ["quota.grace_ended"]

    for _ in range(2):
        await user.delete(byte)
        await user.notify(byte)
    assert await audited(user) == ["quota.grace_started", "quota.grace_ended", *["quota.grace_started"] * 2]


async def test_grace_does_not_start_above_the_ceiling(limited):
    hold = await limited({"thresholds": [], "operator_thresholds": []}, grace_percent=20)
    user = await hold.member()
    await push_bytes(user, 600)
    await override(hold, user, 499)
    assert await audited(user) == []
    for limit in (500, 499):
        await override(hold, user, limit)
        assert await audited(user) == ["quota.grace_started"]


async def test_a_pool_alerts_each_member_and_the_operator(limited, hooks):
    hold = await limited(grace_percent=20)
    (one, first), (two, second), (_, outsiders) = [await subscriber(hold, hooks) for _ in range(3)]
    await hold.operator.call("putPool", name="team", limit=500, members=[one.did, two.did])
    shared = await push_bytes(one, 399)
    await two.notify(shared)
    assert await first.news() == []
    await push_bytes(two, 1)
    await push_bytes(one, 101)
    assert await first.news() == await second.news() == [80, 95, "quota.grace_started"]
    assert {alert["data"]["pool"] for alert in second.alerts} == {"team"}
    assert await Inbox(hold).news() == [60, 80, 95, "quota.grace_started"]
    assert await outsiders.news() == []


async def test_the_operator_hears_of_physical_storage(limited):
    hold = await limited(limits={"physical_storage": 1000})
    operators = Inbox(hold)
    for size, news in ((599, []), (1, [60])):
        await hold.operator.upload(urandom(size))
        await tick(hold, MINUTE)
        assert await operators.news() == news
    assert operators.alerts[0]["data"]["resource"] == "physical_storage"


async def test_refusals_are_all_audited_and_alerted_once_per_window(limited, hooks, clock):
    hold = await limited(limits={"blob_size": 2000})
    (user, own), operators = await subscriber(hold, hooks), Inbox(hold)
    image = Image.of(urandom(1001))
    await user.upload_missing(image)
    for wait, news in ((0, ["quota.refused"]), (0, []), (HOUR - 1, []), (1, ["quota.refused"])):
        clock.advance(wait)
        await over_quota(user.notify(image))
        assert await own.news() == await operators.news() == news
    assert await audited(user) == ["quota.refused"] * 4

    await over_quota(user.upload(urandom(2001)))
    await over_quota((await hold.member()).notify(image))
    assert (len(await own.news()), len(await operators.news())) == (1, 2)
    assert [alert["data"]["resource"] for alert in own.alerts] == ["storage", "storage", "blob_size"]


async def test_a_soft_limit_admits_audits_and_alerts(limited, hooks):
    hold = await limited({"thresholds": []}, mode="soft")
    user, own = await subscriber(hold, hooks)
    await push_bytes(user, 1000)
    assert await own.news() == []
    for _ in range(2):
        await push_bytes(user, 1)
    assert await own.news() == ["quota.exceeded"]
    assert await audited(user) == ["quota.exceeded"] * 2
    assert await user.used() == 1002


async def test_a_disabled_limit_alerts_nobody(limited):
    hold = await limited(mode="disabled")
    await push_bytes(await hold.member(), 2000)
    assert await deliveries(hold) == await audited(hold.operator) == []


@on_sqlite
async def test_a_threshold_survives_a_kill_and_its_pools_name_stays_text(start_process, hooks, mailbox):
    name = "<b>a</b>\r\nBcc: b@example.test\x1b[2J"
    alerts = hooks.settings | by_mail(mailbox) | {"operator_thresholds": [60]}
    hold = await start_process(alerts=alerts, log_format="console")
    user = await hold.member()
    await hold.operator.call("putPool", name=name, limit=1000, members=[user.did])
    hooks.answering.clear()
    mailbox.answering.clear()
    await push_bytes(user, 600)
    await over_quota(push_bytes(user, 401))
    await hooks.nth(1)
    await mailbox.nth(1)
    await hold.kill()
    assert hold.process.returncode == -signal.SIGKILL
    hooks.answering.set()
    mailbox.answering.set()
    await hold.start()

    async def all_delivered():
        return len(await deliveries(hold, status="delivered")) == 4

    await eventually(all_delivered)
    ids = {item["kind"]: item["id"] for item in await deliveries(hold)}
    # The first was taken, but not acknowledged.
    expected = sorted([ids["quota.threshold"], ids["quota.threshold"], ids["quota.refused"]])
    assert sorted(hook.id for hook in hooks.received) == expected
    assert sorted(mail["Message-ID"] for mail in mailbox.received) == [f"<{id}@hold.test>" for id in expected]
    assert {hook.verified()["data"]["pool"] for hook in hooks.received} == {name}
    for text in (hold.log.read_text(), *(mail.get_content() for mail in mailbox.received)):
        assert r"<b>a</b>\r\nBcc: b@example.test\x1b[2J" in text.replace("\\\\", "\\")
        assert "\nBcc" not in text and "\x1b" not in text
