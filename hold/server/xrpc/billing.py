"""Packages, credits and invoices, and the two plain routes that Stripe uses."""

from aiohttp import web

from hold.backends.db.newest_first import Page
from hold.base.errors import BadRequest
from hold.base.text import without_none
from hold.policy.billing.service import RETURN_PATH, Billing
from hold.policy.billing.stripe_inbox import StripeInbox
from hold.server.responses import json_response
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output, read_body

methods = Methods()

_RETURNED = (
    "You can close this page. Anything that you paid for is added as soon as Stripe confirms the payment.\n"
    "If you subscribed again to something that you had cancelled, it renews again, with nothing to pay now.\n"
)


def stripe_routes(inbox: StripeInbox) -> list[web.RouteDef]:
    async def webhook(request: web.Request) -> web.Response:
        await inbox.receive(await read_body(request), request.headers.get("Stripe-Signature"))
        return json_response({"received": True})

    async def returned(_: web.Request) -> web.Response:
        return web.Response(text=_RETURNED)

    return [web.post("/billing/stripe/webhook", webhook), web.get(RETURN_PATH, returned)]


def _enabled(billing: Billing | None) -> Billing:
    if billing is None:
        raise BadRequest("BillingDisabled", "billing is not set up on this hold")
    return billing


def _listed(name: str, page: Page) -> Output:
    return without_none(**{name: page.items}, cursor=page.cursor)


@methods("getBillingCatalog", token_first=False)
async def get_billing_catalog(call: Call, billing: Billing | None) -> Output:
    return _enabled(billing).catalog


@methods("getBillingAccount")
async def get_billing_account(call: Call, billing: Billing | None) -> Output:
    return await _enabled(billing).account(await call.target_user())


@methods("listCreditEntries")
async def list_credit_entries(call: Call, billing: Billing | None) -> Output:
    page = await _enabled(billing).ledger(await call.target_user(), call.cursor, call.input["limit"])
    return _listed("entries", page)


@methods("listPurchases")
async def list_purchases(call: Call, billing: Billing | None) -> Output:
    page = await _enabled(billing).purchases(await call.target_user(), call.cursor, call.input["limit"])
    return _listed("purchases", page)


@methods("listInvoices")
async def list_invoices(call: Call, billing: Billing | None) -> Output:
    if call.input.get("all"):
        await call.admin()
        user = call.input.get("userDid")
    else:
        user = await call.target_user()
    return _listed("invoices", await _enabled(billing).invoices(user, call.cursor, call.input["limit"]))


@methods("createCheckout")
async def create_checkout(call: Call, billing: Billing | None) -> Output:
    buyer, given = await call.user_with_method_token(), call.input
    checkout = _enabled(billing).payments.checkout
    started = await checkout.start(buyer, given["kind"], given.get("name", ""), given.get("quantity", 1))
    return without_none(url=started.url, resumed=started.resumed or None)


@methods("createPortalSession")
async def create_portal_session(call: Call, billing: Billing | None) -> Output:
    return {"url": await _enabled(billing).payments.checkout.portal(await call.user_with_method_token())}


@methods("spendCredits")
async def spend_credits(call: Call, billing: Billing | None) -> Output:
    buyer = await call.user_with_method_token()
    return await _enabled(billing).shop.spend(buyer, call.input["product"], call.input["idempotencyKey"])


@methods("grantCredits")
async def grant_credits(call: Call, billing: Billing | None) -> Output:
    admin, given = await call.admin(), call.input
    balance = await _enabled(billing).gifts.grant_credits(
        admin, given["userDid"], given["amount"], given.get("note", ""), given.get("idempotencyKey")
    )
    return {"balance": balance}


@methods("grantPackage")
async def grant_package(call: Call, billing: Billing | None) -> Output:
    admin, user = await call.admin(), call.input["userDid"]
    await _enabled(billing).gifts.grant_package(admin, user, call.input["package"], call.expiry)
    return await _enabled(billing).account(user)


@methods("revokePackage")
async def revoke_package(call: Call, billing: Billing | None) -> Output:
    admin, given = await call.admin(), call.input
    return {
        "revoked": await _enabled(billing).gifts.revoke_package(admin, given["userDid"], given["package"])
    }


@methods("syncBilling")
async def sync_billing(call: Call, billing: Billing | None) -> Output:
    await call.admin()
    inbox = _enabled(billing).payments.inbox
    if call.input.get("writeOff"):
        if "userDid" not in call.input:
            raise BadRequest("InvalidRequest", "writeOff needs userDid")
        await _enabled(billing).payments.customers.write_off(await call.captain(), call.input["userDid"])
    if "userDid" in call.input:
        await inbox.sync_user(call.input["userDid"])
    else:
        await inbox.sync(everyone=call.input.get("all", False))
    return {"waiting": await inbox.waiting()}
