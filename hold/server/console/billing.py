"""A user's plan, credits and invoices."""

from aiohttp import web

from hold.accounts.signin.sessions import new_secret
from hold.base.errors import NotFound
from hold.policy.billing.service import Billing
from hold.server.console.forms import parse_count
from hold.server.console.pages import Pages, signed_in
from hold.server.console.visit import Visit

pages = Pages()

_PATH = "/account/billing"
_ROWS = 10


def _enabled(billing: Billing | None) -> Billing:
    if billing is None:
        raise NotFound("BillingDisabled", "this hold sells nothing")
    return billing


async def _check_out(
    visit: Visit, billing: Billing | None, kind: str, name: str, quantity: int
) -> web.Response:
    checkout = _enabled(billing).payments.checkout
    started = await checkout.start(visit.actor, kind, name, quantity, visit.site.identity.url + _PATH)
    if started.resumed:
        return visit.done("Your subscription renews again. There is nothing to pay now.")
    return visit.leave_for(started.url)


@pages(_PATH, signed_in)
async def plan(visit: Visit, billing: Billing | None) -> web.Response:
    billing, user = _enabled(billing), visit.actor.did
    lists = {}
    for name, read in (
        ("invoices", billing.invoices),
        ("purchases", billing.purchases),
        ("ledger", billing.ledger),
    ):
        page = await read(user, visit.query.raw(name), _ROWS)
        lists[name] = visit.listing(page.items, page.cursor, name)
    account = await billing.account(user)
    unavailable = {(each["kind"], each["name"]): each["reason"] for each in account["unavailable"]}
    return visit.show(
        "account/billing.html",
        catalog=billing.catalog,
        account=account,
        unavailable=unavailable,
        key=new_secret(),
        **lists,
    )


@plan.action("buy")
async def buy(visit: Visit, billing: Billing | None) -> web.Response:
    kind, name = visit.form.text("kind"), visit.form.raw("name")
    visit.form.check("createCheckout", kind=kind, name=name)
    return await _check_out(visit, billing, kind, name, 1)


@plan.action("buy-storage", InvalidQuantity="quantity")
async def buy_storage(visit: Visit, billing: Billing | None) -> web.Response:
    visit.form.required("quantity")
    quantity = visit.form.parsed("quantity", parse_count) or 0
    visit.form.check()
    return await _check_out(visit, billing, "storage", "", quantity)


@plan.action("manage")
async def manage(visit: Visit, billing: Billing | None) -> web.Response:
    return visit.leave_for(
        await _enabled(billing).payments.checkout.portal(visit.actor, visit.site.identity.url + _PATH)
    )


@plan.action("spend")
async def spend(visit: Visit, billing: Billing | None) -> web.Response:
    product, key = visit.form.raw("product"), visit.form.text("key")
    visit.form.check("spendCredits", product=product, idempotencyKey=key)
    visit.confirm(f"Spend credits on {product}?", "They leave your balance at once.", "Spend credits")
    spent = await _enabled(billing).shop.spend(visit.actor, product, key)
    return visit.done(f"Bought {product}. Credits left: {spent['balance']:,}.")
