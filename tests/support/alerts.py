"""What a hold has queued for its operator and its users."""

from tests.policy.alerts.helpers import subscribe


async def alerts(hold, kind):
    """The recipient and the data of each alert of one kind, oldest first."""
    queued = (await hold.operator.call("listAlerts", limit=100))["deliveries"]
    return [(each["recipient"], each["data"]) for each in reversed(queued) if each["kind"] == kind]


async def alerted(hold, kind):
    return sorted(recipient for recipient, _ in await alerts(hold, kind))


async def listening(hold, hooks, user, **settings):
    """Restart the hold so that both its operator and the user get alerts."""
    await hold.restart(**settings | {"alerts": hooks.settings | settings.get("alerts", {})})
    await subscribe(user, hooks)


async def audited(hold, action):
    return (await hold.operator.call("listAuditLog", action=action))["entries"]
