import asyncio
import json

import pytest
from click.testing import CliRunner

from hold.cli import main
from tests.policy.billing.helpers import benefits, subscribe
from tests.support.engines import on_sqlite
from tests.support.harness import eventually


@pytest.fixture
def run(hold, user, tmp_path):
    """Runs `hold` as the user, or as the operator."""

    async def run(*arguments, operator=False, status=0):
        caller = hold.operator if operator else user
        token = caller.token(f"io.atcr.hold.{arguments[0]}")
        line = [*arguments[1:], "--url", hold.url, "--token", token]
        result = await asyncio.to_thread(CliRunner().invoke, main, line, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run


@on_sqlite
async def test_a_user_buys_spends_and_lists(hold, stripe, user, run):
    catalog = await run("getBillingCatalog", "billing", "catalog")
    for words in (
        "5.00 USD a month",
        "0.10 USD a month",
        "500 credits and 50 more",
        "repositories unlimited",
    ):
        assert words in catalog
    for order in (("billing", "subscribe", "pro"), ("billing", "storage", "7"), ("credits", "buy", "small")):
        stripe.pay((await run("createCheckout", *order)).strip())
    await stripe.deliver(hold)
    assert (await run("createPortalSession", "billing", "portal")).startswith(stripe.url)
    account = await run("getBillingAccount", "billing")
    assert all(words in account for words in ("package pro", "7.0 GB more", "650 credits"))
    assert "0.70 USD" in await run("listInvoices", "billing", "invoices")

    await user.push(b"layer")
    spending = ("spendCredits", "credits", "spend", "check", "--idempotency-key", "k")
    assert await run(*spending) == "Bought check; 630 credits left\n"
    assert await run(*spending) == "Already bought check; 630 credits left\n"

    async def checked():
        return "0 of 2 blobs damaged" in await run("listPurchases", "credits", "purchases")

    await eventually(checked)
    assert "-20" in await run("listCreditEntries", "credits")


@on_sqlite
async def test_the_operator_gives_takes_and_syncs(hold, stripe, user, run):
    async def operator(*arguments):
        return json.loads(await run(*arguments, "--json", operator=True))

    account = await operator("grantPackage", "billing", "grant", user.did, "pro", "--expires", "30d")
    assert "expiresAt" in account["benefits"][0]
    assert await operator("revokePackage", "billing", "revoke", user.did, "pro") == {"revoked": True}
    assert await operator("grantCredits", "credits", "grant", user.did, "95", "--take") == {"balance": 5}
    assert "the balance is 5" in await run("spendCredits", "credits", "spend", "pulls", status=1)
    stripe.pay((await run("createCheckout", "credits", "buy", "small")).strip())
    await operator("syncBilling", "billing", "sync", "--user", user.did)
    [invoice] = (await operator("listInvoices", "billing", "invoices", "--all"))["invoices"]
    assert (invoice["userDid"], invoice["credits"]) == (user.did, 550)


@on_sqlite
async def test_a_stopped_renewal_is_shown_and_resumed(hold, stripe, user, run):
    await subscribe(stripe, user)
    await hold.operator.call("removeCrew", member=user.did)
    await stripe.deliver(hold)
    assert "no longer crew" in await run("getBillingAccount", "billing")
    await hold.member(user)
    assert "nothing to pay now" in await run("createCheckout", "billing", "subscribe", "pro")

    del stripe.objects[stripe.last("customer")["id"]]  # as with another account's key
    writing_off = ("syncBilling", "billing", "sync", "--write-off")
    assert "needs --user" in await run(*writing_off, operator=True, status=2)
    await run(*writing_off, "--user", user.did, operator=True)
    assert not (await benefits(user))[0]["renews"]
