from hold.policy.alerts.service import Alert
from tests.support.harness import eventually


def by_mail(mailbox, **changes):
    """The `alerts` section of an operator who gets mail."""
    return {"email": "operator@example.test", "smtp": mailbox.settings | changes}


async def raise_alert(hold, summary="Something happened.", *, user=None, **data):
    alert, alerts = Alert("test", summary, data), hold.app.alerts
    async with hold.app.db.write() as tx:
        return await (alerts.to_user(tx, user.did, alert) if user else alerts.to_operator(tx, alert))


async def deliveries(hold, **filters):
    return (await hold.operator.call("listAlerts", **filters))["deliveries"]


async def settled(hold):
    """The deliveries, once none is due or being sent."""

    async def idle():
        busy = "SELECT 1 FROM alert_deliveries WHERE status = 'pending' AND (leased = 1 OR due_at <= $1)"
        return not await hold.app.db.one(busy, hold.clock.now())

    await eventually(idle)
    return await deliveries(hold)


async def request_webhook(user, hooks, path=""):
    """Returns the secret and the code."""
    seen = len(hooks.received)
    secret = (await user.call("putAlertContact", channel="webhook", address=hooks.url + path))["secret"]
    return secret, (await hooks.nth(seen + 1)).json["data"]["code"]


async def subscribe(user, hooks, path=""):
    secret, code = await request_webhook(user, hooks, path)
    await user.call("confirmAlertContact", channel="webhook", code=code)
    return secret
