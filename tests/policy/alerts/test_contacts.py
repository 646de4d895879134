import json
import re

import pytest

from hold.base.clock import DAY, HOUR
from hold.policy.alerts import contacts
from hold.policy.alerts.contacts import CODE_LIFETIME, MAX_GUESSES
from hold.policy.alerts.counters import Allowance
from tests.policy.alerts.helpers import deliveries, raise_alert, request_webhook, settled, subscribe
from tests.support.callers import refusal
from tests.support.engines import on_sqlite


async def test_a_webhook_is_used_only_once_confirmed(hold, hooks):
    user = await hold.member()
    secret, code = await request_webhook(user, hooks)
    assert hooks.received[0].verified(secret)["type"] == "contact.confirm"
    assert (await user.refused("sendTestAlert")).error == "NoDestination"
    assert (
        await (await hold.member()).refused("confirmAlertContact", channel="webhook", code=code)
    ).status == 400
    assert (await user.call("confirmAlertContact", channel="webhook", code=code))["contact"]["confirmed"]
    assert (
        await user.refused("confirmAlertContact", channel="webhook", code=code)
    ).error == "NoPendingContact"
    alert_id = (await user.call("sendTestAlert"))["id"]
    hook = await hooks.nth(2)
    assert (hook.id, hook.verified(secret)["type"]) == (alert_id, "test")


async def test_an_address_is_confirmed_by_mail(start_hold, mailbox):
    hold = await start_hold(alerts={"smtp": mailbox.settings})
    user = await hold.member()
    assert "secret" not in await user.call("putAlertContact", channel="email", address="a@example.test")
    [code] = re.findall(r"code: (\d{8})", (await mailbox.nth(1)).get_content())
    await user.call("confirmAlertContact", channel="email", code=code)
    alert_id = await raise_alert(hold, user=user)
    assert alert_id in (await mailbox.nth(2))["Message-ID"]
    assert [envelope.rcpt_tos for envelope in mailbox.envelopes] == [["a@example.test"]] * 2


async def test_the_old_address_serves_until_the_new_is_confirmed(hold, hooks):
    user = await hold.member()
    old_secret = await subscribe(user, hooks, "/old")
    new_secret, code = await request_webhook(user, hooks, "/new")
    await raise_alert(hold, user=user)
    hook = await hooks.nth(3)
    assert hook.path == "/hook/old" and hook.verified(old_secret)
    await user.call("confirmAlertContact", channel="webhook", code=code)
    hooks.status = 500
    await raise_alert(hold, user=user)
    hook = await hooks.nth(4)
    assert hook.path == "/hook/new" and hook.verified(new_secret)
    assert await user.call("removeAlertContact", channel="webhook") == {"removed": True}
    assert await deliveries(hold, status="pending") == []
    assert await user.call("getAlertContacts") == {"contacts": [], "channels": ["webhook"]}


@on_sqlite
async def test_the_code_and_the_secret_cannot_be_read_from_the_hold(hold, hooks):
    hooks.status = 400  # and it echoes the request
    user = await hold.member()
    secret, code = await request_webhook(user, hooks)
    await settled(hold)
    methods = ("getAlertContacts", "listAlerts", "listAuditLog", "exportUserData")
    shown = json.dumps([await user.call(method) for method in methods])
    assert "status 400" in shown and code not in shown and secret not in shown


async def test_guesses_are_limited(hold, hooks):
    user = await hold.member()
    for wrong_guesses, works in ((MAX_GUESSES, False), (MAX_GUESSES - 1, True)):
        _, code = await request_webhook(user, hooks)
        for _ in range(wrong_guesses):
            assert (
                await user.refused("confirmAlertContact", channel="webhook", code="é")
            ).error == "InvalidCode"
        async with user.request("confirmAlertContact", {"channel": "webhook", "code": code}) as response:
            assert response.ok == works


async def test_a_code_expires(hold, hooks, clock):
    early, late = await hold.member(), await hold.member()
    codes = [(await request_webhook(user, hooks))[1] for user in (early, late)]
    clock.advance(CODE_LIFETIME - 1)
    await early.call("confirmAlertContact", channel="webhook", code=codes[0])
    clock.advance(1)
    assert (
        await late.refused("confirmAlertContact", channel="webhook", code=codes[1])
    ).error == "NoPendingContact"
    await hold.app.contacts.prune()
    assert [len(await hold.app.contacts.of(user.did)) for user in (early, late)] == [1, 0]


async def test_many_accounts_cannot_flood_one_mailbox(start_hold, mailbox, clock):
    hold = await start_hold(alerts={"smtp": mailbox.settings})
    for address in ("ab@example.test", "A.B@example.test", "ab+1@EXAMPLE.test"):
        user = await hold.member()
        await user.call("putAlertContact", channel="email", address=address)
        await user.send("deleteUserData")
    user, again = await hold.member(), {"channel": "email", "address": "ab+2@example.test"}
    clock.advance(DAY - 1)
    refused = await user.refused("putAlertContact", **again)
    assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
    clock.advance(1)
    await user.call("putAlertContact", **again)


@on_sqlite
async def test_codes_are_limited_per_user_host_and_hold(start_hold, hooks, mailbox, monkeypatch):
    monkeypatch.setattr(contacts, "CODES_PER_HOLD", Allowance("codes from this hold", 21, HOUR))
    hold = await start_hold(alerts={"smtp": mailbox.settings})
    webhook, mail = {"channel": "webhook", "address": hooks.url}, {"channel": "email", "address": "a@b.test"}
    for user in (await hold.member(), await hold.member()):
        for _ in range(10):
            await user.call("putAlertContact", **webhook)
        assert "for one user" in (await user.refused("putAlertContact", **mail)).message
    user = await hold.member()
    assert "one webhook host" in (await user.refused("putAlertContact", **webhook)).message
    await user.call("putAlertContact", **mail)
    assert "from this hold" in (await user.refused("putAlertContact", **mail)).message


@on_sqlite
async def test_test_alerts_are_limited(hold, hooks):
    user = await hold.member()
    await subscribe(user, hooks)
    for _ in range(10):
        await user.call("sendTestAlert")
    assert (await user.refused("sendTestAlert")).status == 429


@on_sqlite
async def test_who_may_do_what(start_hold, hooks):
    hold = await start_hold(alerts=hooks.settings)
    user, other = await hold.member(), await hold.member()
    fields = {"channel": "webhook", "address": hooks.url, "code": "1"}
    for method in ("putAlertContact", "confirmAlertContact", "removeAlertContact", "sendTestAlert"):
        assert (await refusal(user.send(method, fields, lxm=None))).error == "BadLexiconMethod"
    for method in ("putAlertContact", "confirmAlertContact", "sendTestAlert"):
        assert (await hold.stranger().refused(method, **fields)).status == 403
    assert (await user.refused("sendTestAlert", operator=True)).status == 403
    assert (
        await user.refused("putAlertContact", channel="email", address="a@b.test")
    ).error == "ChannelUnavailable"
    await subscribe(user, hooks)
    await raise_alert(hold)
    assert [item["recipient"] for item in await deliveries(hold)] == ["operator", user.did]
    assert [item["recipient"] for item in (await user.call("listAlerts"))["deliveries"]] == [user.did]
    assert await other.call("listAlerts", recipient=user.did) == {"deliveries": []}
    assert (await refusal(hold.operator.send("listAlerts", lxm=None))).error == "BadLexiconMethod"


@on_sqlite
async def test_users_webhooks_are_guarded_and_the_operators_is_not(start_hold, hooks, mailbox):
    hold = await start_hold(
        identity={"allow_private": False}, alerts=hooks.settings | {"smtp": mailbox.settings}
    )
    user = await hold.member()
    urls = (hooks.url, hooks.url.replace("http", "https"), "https://", "hook", hooks.url + "\r\nX: y")
    mails = (
        "a",
        "a@b.test\r\nBcc: c@b.test",
        "a@b.test,c@b.test",
        "A <a@b.test>",
        "a@b.test\n",
        "a%c@b.test",
    )
    for channel, addresses in (("webhook", urls), ("email", mails)):
        for address in addresses:
            assert (
                await user.refused("putAlertContact", channel=channel, address=address)
            ).error == "InvalidAddress"
    await user.call("putAlertContact", channel="webhook", address=f"https://localhost:{hooks.port}/")
    [item] = await settled(hold)
    assert (item["status"], item["error"]) == ("failed", "localhost is not a public address")
    assert await hold.operator.call("retryAlerts") == {"retried": 0}
    assert await raise_alert(hold) == (await hooks.nth(1)).id


@pytest.mark.parametrize("named_to_operator", [False, True])
async def test_export_and_deletion(start_hold, hooks, named_to_operator):
    hold = await start_hold(alerts=hooks.settings)
    user, other = await hold.member(), await hold.member()
    for member in (user, other):
        await subscribe(member, hooks)
    await raise_alert(hold, userDid=(user if named_to_operator else other).did)
    private = (await user.call("exportUserData"))["privateData"]
    assert [contact["address"] for contact in private["alertContacts"]] == [hooks.url]
    assert [item["recipient"] for item in private["alerts"]] == [user.did]
    answer = json.dumps(await user.send("deleteUserData"))
    assert "confirmation codes" in answer and ("Alerts to others" in answer) == named_to_operator
    private = (await user.call("exportUserData"))["privateData"]
    assert private["alertContacts"] == private["alerts"] == []
    assert await raise_alert(hold, user=other)
