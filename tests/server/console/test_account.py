"""What a user sees of their own storage."""

import json

from hold.base.clock import DAY
from hold.base.digest import digest_of
from hold.server.console.visit import PAGE_SIZE
from tests.server.console.conftest import on_both_engines
from tests.server.console.surfer import Surfer, sign_in
from tests.support.receivers import WebhookReceiver
from tests.support.stripe import StripeStandIn

KB = 1024


async def test_the_home_page_names_the_hold_and_its_tiers(hold):
    page = await Surfer(hold).get("/")
    assert hold.did in page.text and page.rows == ["small New crew 10.0 KB", "large 1.0 GB"]
    stylesheet = await Surfer(hold).get(page.find("link", rel="stylesheet")[0]["href"])
    assert stylesheet.headers["Content-Type"].startswith("text/css")


async def test_usage_shows_grace_pending_history_pulls_pools_and_why(start_hold, clock):
    hold = await start_hold(quota={"grace_percent": 25, "grace_period": "7d"}, pulls={"policy": "reject"})
    member = await hold.member()
    await hold.operator.call(
        "putOverride", userDid=member.did, resource="storage", rule="max", value=16 * KB, reason="launch"
    )
    await hold.operator.call("putPool", name="team", limit=100 * KB, members=[member.did])
    image = await member.push(b"a" * 8 * KB)
    clock.advance(2 * DAY)
    await member.push(b"b" * 10 * KB)
    await member.upload(b"c" * KB)
    await member.download(digest_of(image.config))
    surfer = await sign_in(member)
    page = await surfer.get("/account")
    for words in (
        "18.0 KB of 16.0 KB In grace",
        "Pending 1.0 KB Grace up to 20.0 KB",
        "Alerts at 80%, 90%, 95%",
        "Pushes go on up to 20.0 KB, until",
        "the default tier, small: 10.0 KB",
        "override, rule max (launch): 16.0 KB",
        "1 of 200 used",
        "18.0 KB of 100.0 KB",
    ):
        assert words in page.text
    assert [row[10:] for row in page.rows[:4]] == ["18.0 KB", "8.0 KB", "8.0 KB", "0 B"]
    bars = {each["class"]: (each.get("x"), each["width"]) for each in reversed(page.find("rect"))}
    assert bars["fill warn"] == (None, "90.0%") and bars["fill pending"] == ("90.0%", "5.0%")
    assert page.find("polyline")[0]["points"].endswith("96.55,60.00 100.0,10.00")

    asking = await surfer.do(page, "release")
    assert (await member.quota())["pending"] == KB
    assert "Released 1.0 KB" in (await surfer.confirm(asking)).text


@on_both_engines
async def test_repositories_and_manifests_say_what_deleting_frees(hold, clock):
    member = await hold.member()
    shared = b"s" * 4 * KB
    old = await member.push(shared, b"1" * KB, repository="team/app", tag="Old", direct=True)
    clock.advance(1)
    new = await member.push(shared, b"2" * 2 * KB, repository="team/app", tag="new")
    await member.push(shared, repository="base")
    surfer = await sign_in(member)
    assert (await surfer.get("/account/repositories")).rows == [
        "base 1 4.0 KB 0 B",
        "team/app 2 7.0 KB 3.0 KB",
    ]
    assert len((await surfer.get("/account/repositories", q="APP")).rows) == 1
    page = await surfer.get("/account/repositories/manifests", name="team/app")
    assert "6.0 KB 2.0 KB" in page.rows[0] and "5.0 KB 1.0 KB" in page.rows[1]
    for search in ("old", old.digest[7:30]):
        [row] = (await surfer.get(page.path, q=search)).rows
        assert row.startswith("Old")
    asking = await surfer.do(page, "delete", digest=old.digest)
    assert await member.used() == 7 * KB and " PDS" not in asking.text
    assert "freed 1.0 KB" in (await surfer.confirm(asking)).text and await member.used() == 6 * KB
    assert "record stays in your PDS" in (await surfer.do(page, "delete", digest=new.digest)).text


async def test_long_lists_of_manifests_and_repositories_are_paged(hold):
    image = await hold.operator.push(b"x", repository="r")
    for number in range(PAGE_SIZE):
        await hold.operator.notify(image, f"r{number}")
        await hold.operator.notify(image, "r", manifestDigest=digest_of(b"%d" % number))
    surfer = await sign_in(hold.operator)
    for path in ("/account/repositories", "/account/repositories/manifests?name=r"):
        first = await surfer.get(path)
        second = await surfer.get(first.find("a", rel="next")[0]["href"])
        assert len(first.rows) == PAGE_SIZE and len(set(first.rows + second.rows)) == PAGE_SIZE + 1


async def test_a_webhook_is_set_confirmed_tested_and_removed(hold):
    member = await hold.member()
    surfer = await sign_in(member)
    assert "address" in (await surfer.do("/account/alerts", "set-webhook", address="nowhere")).errors
    async with WebhookReceiver() as receiver:
        page = await surfer.do("/account/alerts", "set-webhook", address=receiver.url)
        [secret] = [word for word in page.text.split() if word.startswith("whsec_")]
        code = (await receiver.nth(1)).verified(secret)["data"]["code"]
        assert secret not in (await surfer.get("/account/alerts")).text
        assert "not the code" in (await surfer.do(page, "confirm-webhook", code="1")).errors["code"]
        page = await surfer.do(await surfer.do(page, "confirm-webhook", code=code), "test")
        assert (await receiver.nth(2)).json["type"] == "test" and "This is a test alert" in page.rows[0]
    await surfer.confirm(await surfer.do(page, "remove-webhook"))
    assert (await member.call("getAlertContacts"))["contacts"] == []


async def test_a_stranger_joins_an_open_hold_and_exports_their_data(start_hold):
    hold = await start_hold(registration={"allow_all_crew": True})
    user = hold.stranger()
    surfer = await sign_in(user)
    assert "You are crew" in (await surfer.do("/account", "join")).text
    await user.push(b"layer")
    page = await surfer.get("/account/data/export")
    assert "attachment" in page.headers["Content-Disposition"]
    assert json.loads(page.source) == await user.call("exportUserData")
    assert (await surfer.get("/account/billing")).status == 404


async def test_a_streamed_export_has_the_same_text_and_headers(hold, monkeypatch):
    surfer = await sign_in(user := await hold.member())
    await user.push(b"layer")
    whole = await surfer.get("/account/data/export")
    monkeypatch.setattr("hold.server.exports._SENT_WHOLE", 0)
    streamed = await surfer.get("/account/data/export")
    assert streamed.source == whole.source
    assert streamed.headers["Transfer-Encoding"] == "chunked"
    for name in ("Content-Type", "Content-Disposition", "Cache-Control", "Content-Security-Policy"):
        assert streamed.headers[name] == whole.headers[name]


async def test_plans_and_credits_are_bought_spent_and_managed(start_hold, clock):
    async with StripeStandIn(clock) as stripe:
        hold = await start_hold(billing=stripe.settings()["billing"])
        member = await hold.member()
        surfer = await sign_in(member)
        page = await surfer.get("/account/billing")
        assert "Manage billing" not in page.text
        assert "100 credits the first time only" in page.text
        assert "quantity" in (await surfer.do(page, "buy-storage", quantity="4")).errors
        for form in (page.form("buy", name="pro"), page.form("buy", name="small"), page.form("buy-storage")):
            stripe.pay((await surfer.submit(form)).leaves_for)
        await stripe.deliver(hold)
        page = await surfer.get("/account/billing")
        for words in (
            "Package pro Subscription Active Renews",
            "5.0 GB of extra storage",
            "650 to spend",
            "Paid 5.00 USD",
        ):
            assert words in page.text
        asking = await surfer.submit(page.form("spend", product="boost"))
        for _ in range(2):  # a second click buys nothing more
            assert "Credits left: 550" in (await surfer.confirm(asking)).text
        assert (await surfer.do(page, "manage")).leaves_for.startswith(f"{stripe.url}/portal/")
        stripe.down = True
        assert (await surfer.do(page, "manage")).status == 503
