import secrets

from hold.base.clock import DAY
from tests.support.harness import Harness, merged
from tests.support.needs import free_port
from tests.support.stripe import settled

MONTH = 30 * DAY
GIB = 1024**3


async def checkout(user, kind="package", name="pro", **fields):
    return (await user.call("createCheckout", kind=kind, name=name, **fields))["url"]


async def buy(stripe, user, *order, **fields):
    """Pays, and delivers the webhooks. Returns the Checkout Session."""
    session = stripe.pay(await checkout(user, *order, **fields))
    await stripe.deliver(user.target)
    return session


async def subscribe(stripe, user, *order, **fields):
    return (await buy(stripe, user, *order, **fields))["subscription"]


async def funded(hold, amount):
    user = await hold.member()
    await hold.operator.call("grantCredits", userDid=user.did, amount=amount)
    return user


def spend(user, product, key=None):
    return user.call("spendCredits", product=product, idempotencyKey=key or secrets.token_hex(8))


async def limit(user):
    return (await user.quota()).get("limit")


async def balance(user):
    return (await user.call("getBillingAccount"))["balance"]


async def ledger(user):
    """Oldest first."""
    entries = (await user.call("listCreditEntries"))["entries"]
    return [(entry["kind"], entry["amount"]) for entry in reversed(entries)]


async def invoices(user):
    return (await user.call("listInvoices"))["invoices"]


async def audited(hold, action):
    return (await hold.operator.call("listAuditLog", action=action))["entries"][::-1]


async def benefits(user):
    return (await user.call("getBillingAccount"))["benefits"]


async def synced(hold):
    await hold.operator.call("syncBilling")
    await settled(hold)


def told(hooks, kind):
    """The paths at which alerts of that kind have arrived."""
    return sorted(hook.path for hook in hooks.received if hook.json["type"] == kind)


def replica_of(hold):
    """Not yet started."""
    server = {"addr": f"127.0.0.1:{free_port()}", "public_url": hold.settings.server.url}
    return Harness(merged(hold.config, {"server": server}), hold.clock, hold.directory)
