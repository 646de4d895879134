import asyncio
from collections import Counter
from itertools import accumulate

import pytest

from hold.base.clock import DAY, format_instant
from tests.policy.billing.helpers import audited, balance, funded, ledger, limit, replica_of, spend
from tests.support.callers import Caller, Refused, refusal
from tests.support.engines import on_postgres, on_sqlite
from tests.support.quota import MIB, over_quota, push_bytes


async def race_for_seventeen_packs(user, callers):
    answers = await asyncio.gather(
        *(spend(callers[number % len(callers)], "pulls") for number in range(50)), return_exceptions=True
    )
    kinds = Counter(answer.error if isinstance(answer, Refused) else answer["repeated"] for answer in answers)
    assert kinds == {False: 17, "InsufficientCredits": 33}
    account = await user.call("getBillingAccount")
    assert (account["balance"], account["pullsLeft"]) == (5, 17_000)
    entries = (await user.call("listCreditEntries"))["entries"][::-1]
    assert [each["balance"] for each in entries] == list(accumulate(each["amount"] for each in entries))


async def test_fifty_concurrent_spends_never_overdraw(manual):
    user = await funded(manual, 175)
    await race_for_seventeen_packs(user, [user])


@on_postgres
async def test_two_replicas_neither_overdraw_nor_charge_one_key_twice(manual):
    other = await replica_of(manual).start()
    try:
        user = await funded(manual, 175)
        callers = [user, Caller(other, user.key)]
        await race_for_seventeen_packs(user, callers)
        await manual.operator.call("grantCredits", userDid=user.did, amount=95)
        answers = await asyncio.gather(*(spend(caller, "pulls", "once") for caller in callers * 5))
    finally:
        await other.stop()
    assert [answer["repeated"] for answer in answers].count(False) == 1
    assert await balance(user) == 90


async def test_a_key_buys_once_and_belongs_to_its_user(manual):
    user, other = await funded(manual, 10), await funded(manual, 10)
    first = await spend(user, "pulls", "key")
    await manual.restart()
    assert await spend(user, "pulls", "key") == first | {"repeated": True}
    assert (await refusal(spend(user, "boost", "key"))).error == "IdempotencyMismatch"
    assert not (await spend(other, "pulls", "key"))["repeated"]

    refused = await refusal(spend(user, "pulls", "later"))
    assert (refused.kind, refused.body["balance"], refused.body["price"]) == (
        (403, "InsufficientCredits"),
        0,
        10,
    )
    await manual.operator.call("grantCredits", userDid=user.did, amount=10)
    assert not (await spend(user, "pulls", "later"))["repeated"]


async def test_boosts_add_up_and_end_after_their_days(manual):
    user = await funded(manual, 200)
    await over_quota(push_bytes(user, 3 * MIB))
    await spend(user, "boost")
    await push_bytes(user, 3 * MIB)
    manual.clock.advance(DAY)
    await spend(user, "boost")
    for wait, expected in ((6 * DAY - 1, 11 * MIB), (1, 6 * MIB), (DAY, MIB)):
        manual.clock.advance(wait)
        assert await limit(user) == expected


@on_sqlite
async def test_a_pack_serves_pulls_beyond_the_allowance(manual):
    await manual.restart(pulls={"policy": "reject", "authenticated": 1})
    user = await funded(manual, 10)
    config = (await push_bytes(user, 10)).manifest["config"]["digest"]
    await user.download(config)
    assert (await refusal(user.download(config))).status == 429
    await spend(user, "pulls")
    await user.download(config)
    assert (await user.call("getBillingAccount"))["pullsLeft"] == 999


@on_sqlite
async def test_a_useless_or_malformed_purchase_costs_nothing(manual):
    captain = manual.operator
    await captain.call("grantCredits", userDid=captain.did, amount=500)
    for product, key, error in (
        ("boost", "a", "NothingToGain"),
        ("pulls", "b", "NothingToGain"),
        ("yacht", "c", "UnknownItem"),
        ("check", "nul\0", "InvalidRequest"),
        ("check", "k" * 201, "InvalidRequest"),
    ):
        assert (await refusal(spend(captain, product, key))).kind == (400, error)
    assert (await captain.refused("spendCredits", product="check")).error == "InvalidRequest"
    assert await balance(captain) == 500


@on_sqlite
@pytest.mark.parametrize("pulls", [{"policy": "off"}, {"authenticated": "unlimited"}])
async def test_no_pack_is_sold_while_pulls_are_not_limited(manual, pulls):
    await manual.restart(pulls=pulls)
    user = await funded(manual, 10)
    assert (await refusal(spend(user, "pulls"))).kind == (400, "NothingToGain")
    assert await balance(user) == 10


async def test_credits_are_granted_and_corrected_by_hand(manual):
    user = await manual.member()
    grant = {"userDid": user.did, "amount": 50, "note": "'; <b>sorry</b>", "idempotencyKey": "outage"}
    for _ in range(2):
        assert await manual.operator.call("grantCredits", **grant) == {"balance": 50}
    assert (
        await manual.operator.refused("grantCredits", **grant | {"amount": 5})
    ).error == "IdempotencyMismatch"
    for amount, error in ((-51, "InsufficientCredits"), (0, "InvalidRequest"), (10**8, "InvalidRequest")):
        assert (await manual.operator.refused("grantCredits", userDid=user.did, amount=amount)).error == error
    await manual.operator.call("grantCredits", userDid=user.did, amount=-20)
    assert await ledger(user) == [("granted", 50), ("granted", -20)]
    first, _ = await audited(manual, "billing.credits_granted")
    assert (first["actor"], first["detail"]["note"]) == (manual.operator.did, grant["note"])


async def test_packages_are_granted_and_revoked_with_no_stripe(manual):
    user, operator = await manual.member(), manual.operator
    gift = {"userDid": user.did, "package": "pro"}
    await operator.call("grantPackage", **gift, expiresAt=format_instant(manual.clock.now() + DAY))
    assert (await limit(user), await balance(user)) == (100 * MIB, 100)
    manual.clock.advance(DAY)
    assert await limit(user) == MIB
    await operator.call("grantPackage", **gift)
    manual.clock.advance(400 * DAY)
    assert (await limit(user), await balance(user)) == (100 * MIB, 100)
    assert [(await operator.call("revokePackage", **gift))["revoked"] for _ in range(2)] == [True, False]
    assert await limit(user) == MIB

    assert (
        await operator.refused("grantPackage", **gift, expiresAt="2001-01-01T00:00:00Z")
    ).error == "InvalidExpiry"
    assert (await user.refused("createCheckout", kind="package", name="pro")).error == "PaymentsDisabled"
    assert (await manual.anonymous.call("getBillingCatalog"))["payments"] is False


@on_sqlite
async def test_only_admins_give_and_not_to_themselves(manual):
    user, admin = await manual.member(), await manual.member(permissions=["crew:admin"])
    for method, fields in (
        ("grantCredits", {"amount": 5}),
        ("grantPackage", {"package": "roomy"}),
        ("revokePackage", {"package": "roomy"}),
    ):
        for caller in (user, admin):
            assert (await caller.refused(method, userDid=caller.did, **fields)).status == 403
        await admin.call(method, userDid=user.did, **fields)
    for method in ("getBillingAccount", "listCreditEntries", "listPurchases", "syncBilling"):
        assert (await user.refused(method, userDid=admin.did)).status == 403


@on_sqlite
@pytest.mark.parametrize("lxm", [None, "com.atproto.repo.getRecord"])
async def test_a_token_lent_to_an_appview_cannot_spend(hold, stripe, lxm):
    user = await funded(hold, 100)
    for method, fields in (
        ("spendCredits", {"product": "boost", "idempotencyKey": "k"}),
        ("createCheckout", {"kind": "package", "name": "pro"}),
        ("createPortalSession", {}),
    ):
        assert (await refusal(user.send(method, fields, lxm=lxm))).kind == (401, "BadLexiconMethod")
    assert (await user.send("getBillingAccount", lxm=lxm))["balance"] == 100
    assert stripe.requests == []
