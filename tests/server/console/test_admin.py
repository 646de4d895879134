"""What admins see and change."""

import asyncio
import csv
import io

from hold.base.clock import DAY, HOUR, format_instant
from hold.base.digest import digest_of
from hold.server.console.visit import PAGE_SIZE
from tests.server.console.conftest import on_both_engines
from tests.server.console.surfer import sign_in
from tests.support.harness import eventually
from tests.support.receivers import WebhookReceiver

KB, GB = 1024, 1024**3


async def test_an_empty_hold_says_what_to_do_on_each_page(captain):
    for name in ("", "/overrides", "/pools", "/gc", "/notifications", "/passes", "/partners", "/relays"):
        page = await captain.get(f"/admin{name}")
        assert page.status == 200 and page.find("p", **{"class": "empty"}), name
    assert (await captain.get("/admin/else")).status == 404


async def test_the_overview_sets_promised_against_used_and_physical(hold, captain):
    one, two = await hold.member(), await hold.member()
    await one.push(b"s" * 4 * KB, b"1" * 2 * KB, config=b"c" * KB)
    await two.push(b"s" * 4 * KB, config=b"c" * KB)
    page = await captain.get("/admin")
    for words in (
        "Promised20.0 KB",
        "Used10.0 KB",
        "Physical7.0 KB",
        "Saved4.0 KB40%, by",
        "up 10.0 KB since",
    ):
        assert words in page.text
    assert [row.partition(" ")[2] for row in page.rows[-2:]] == ["6.0 KB 10.0 KB 60%", "4.0 KB 10.0 KB 40%"]


@on_both_engines
async def test_crew_are_added_by_handle_found_changed_and_removed(hold, captain, authority):
    did = authority.account("one.test")
    refused = await captain.do(
        "/admin/crew", "add", member="two.test", tier="large", permissions=["blob:read"]
    )
    assert refused.status == 400 and "does not point to a DID" in refused.errors["member"]
    page = await captain.do(refused, "add", member="@one.test")
    assert "Added one.test" in page.text
    [added] = (await hold.operator.call("listCrew", search=did))["crew"]
    assert (added["tier"], added["permissions"]) == ("large", ["blob:read"])
    assert "already a member" in (await captain.do("/admin/crew", "add", member=did)).errors["member"]
    assert "at most 256" in (await captain.do(page, "save", role="r" * 300)).errors["role"]
    assert "no tier" in (await captain.do(page, "save", tier="gone")).errors["tier"]
    await captain.do(page, "save", tier="", permissions=[], role="guest")
    [row] = (await captain.get("/admin/crew", q="ONE.te")).rows
    assert row.startswith("one.testguest None Default 0 B of 10.0 KB")

    asking = await captain.do(page, "remove")
    assert "Remove one.test from the crew?" in asking.text and len(await hold.records("crew")) == 2
    assert len((await captain.confirm(asking)).rows) == 1
    audit = await captain.get(
        "/admin/audit", subject="one.test", action="crew", until=format_instant(hold.clock.now())[:10]
    )
    assert [row[:10] for row in audit.rows] == ["crew.remov", "crew.chang", "crew.added"]
    assert "since" in (await captain.get("/admin/audit", since="May")).errors


async def test_paging_shows_each_member_once_and_leads_back(hold, captain):
    await asyncio.gather(*(hold.member(role="robot") for _ in range(2 * PAGE_SIZE + 1)))
    pages = [await captain.get("/admin/crew", q="robot")]
    while following := pages[-1].find("a", rel="next"):
        pages.append(await captain.get(following[0]["href"]))
    assert [len(page.rows) for page in pages] == [PAGE_SIZE, PAGE_SIZE, 1]
    assert len({row for page in pages for row in page.rows}) == 2 * PAGE_SIZE + 1
    assert (await captain.get(pages[2].find("a", rel="prev")[0]["href"])).rows == pages[1].rows


async def test_an_override_takes_sizes_as_typed_and_keeps_what_was_wrong(hold, captain, clock):
    member = await hold.member()
    typed = {"user": "nobody", "value": "50 gigs", "expires": "2030-02-30", "reason": "launch", "rule": "max"}
    page = await captain.do("/admin/overrides", "set-override", **typed)
    assert page.status == 400 and page.errors.keys() == {"user", "value", "expires"}
    assert {name: page.form("set-override").value(name) for name in typed} == typed
    page = await captain.do(page, "set-override", user=member.did, value="50 GB", expires="2020-01-01")
    assert "in the past" in page.errors["expires"]
    page = await captain.do(page, "set-override", expires="30 days")
    [stored] = (await hold.operator.call("listOverrides"))["overrides"]
    assert (stored["value"], stored["expiresAt"]) == (50 * GB, format_instant(clock.now() + 30 * DAY))
    assert "Nothing matches" in (await captain.get("/admin/overrides", q="someone else")).text
    asking = await captain.do(page, "delete-override")
    assert (await member.quota())["limit"] == 50 * GB
    await captain.confirm(asking)
    assert (await member.quota())["limit"] == 10 * KB


async def test_a_pool_is_created_edited_cloned_and_deleted(hold, captain, authority):
    did, other = authority.account("one.test"), hold.stranger().did
    page = await captain.do(
        "/admin/pools", "create", name="a/b?", storage="1.5 GB", manifests="5 GB", members="one.test"
    )
    assert page.errors.keys() == {"manifests"}
    page = await captain.do(page, "create", manifests="2048")
    pool = await hold.operator.call("getPool", name="a/b?")
    assert (pool["limit"], pool["manifests"], pool["members"]) == (3 * GB // 2, 2048, [did])
    assert "already a pool" in (await captain.do("/admin/pools", "create", name="a/b?")).errors["name"]

    await hold.operator.call("putPool", name="a/b?", limit=GB + 1)
    await captain.do(page.path, "save", mode="soft", manifests="")
    await captain.do(page, "add-members", members=f"{other}, one.test")
    await captain.do(page, "set-override", resource="repositories", value="3")
    copy = await captain.do(page, "clone", name="copy")
    pool = await hold.operator.call("getPool", name="copy")
    assert (pool["limit"], pool["mode"], set(pool["members"])) == (GB + 1, "soft", {did, other})
    assert "manifests" not in pool and "Exactly 3" in copy.text

    assert "still has 2 members" in (await captain.confirm(await captain.do(copy, "delete"))).text
    for _ in range(2):
        copy = await captain.confirm(await captain.do(copy, "remove-member"))
    assert len((await captain.confirm(await captain.do(copy, "delete"))).rows) == 1


async def test_a_run_shows_its_progress_and_outlives_its_request(hold, captain, monkeypatch):
    await hold.operator.upload(b"orphan")
    listing, go_on = hold.app.store.list_blobs, asyncio.Event()

    async def slow_listing(*arguments, **options):
        await go_on.wait()
        async for page in listing(*arguments, **options):
            yield page

    monkeypatch.setattr(hold.app.store, "list_blobs", slow_listing)
    assert "grace" in (await captain.do("/admin/gc", "collect", grace="24")).errors
    run = await captain.confirm(await captain.do("/admin/gc", "collect", grace="0", mode="run"))
    assert run.find("meta", **{"http-equiv": "refresh"})

    async def says(words):
        return words in (await captain.get(run.path)).text

    await eventually(lambda: says("Step 3 of 6: listing"))
    assert "already running" in (await captain.do("/admin/gc", "collect", mode="preview")).text
    go_on.set()
    await eventually(lambda: says("Finished"))
    assert await says("Deleted6 B1 blob") and await hold.stored() == {}
    assert not (await captain.get(run.path)).find("meta", **{"http-equiv": "refresh"})


async def test_failed_notifications_are_listed_and_retried_and_relays_are_asked(start_hold):
    async with WebhookReceiver() as receiver, WebhookReceiver() as relay:
        hold = await start_hold(alerts=receiver.settings, server={"relays": [relay.url]})
        captain, receiver.status = await sign_in(hold.operator), 410
        await captain.do("/admin/notifications", "test")

        async def listed(status):
            return (await captain.get("/admin/notifications", status=status)).rows

        [row] = await eventually(lambda: listed("failed"))
        assert "status 410" in row and "1 notification could not" in (await captain.get("/admin")).text
        receiver.status = 204
        await captain.do("/admin/notifications", "retry")
        await eventually(lambda: listed("delivered"))
        assert await listed("failed") == []

        await relay.nth(2)  # At its start the hold asks for the status, and then for a crawl.
        assert "Accepted" in (await captain.do("/admin/relays", "crawl")).rows[0]
        assert relay.received[2].path.endswith("requestCrawl")
        relay.status = 400
        assert "Refusedit answered 400" in (await captain.do("/admin/relays", "crawl")).rows[0]


async def test_a_pass_is_shown_once_works_and_is_revoked(start_hold):
    hold = await start_hold(pulls={"policy": "reject"}, server={"public": True})
    captain = await sign_in(hold.operator)
    page = await captain.do("/admin/passes", "issue", label="farm", allowance="0")
    assert "at least 1" in page.errors["allowance"]
    page = await captain.do(page, "issue", allowance="5000")
    [token] = [word for word in page.text.split() if word.startswith("eyJ")]
    assert token not in (await captain.get("/admin/passes")).text
    assert (await hold.anonymous.send("getPullStatus", headers={"X-Pull-Pass": token}))["limit"] == 5000
    assert "Revoked" in (await captain.confirm(await captain.do(page, "revoke"))).rows[0]


async def test_a_partners_report_is_shown_and_downloaded(hold, captain, clock):
    assert "id" in (await captain.do("/admin/partners", "put", id="no spaces")).errors
    await captain.do("/admin/partners", "put", id="ci", name="CI")
    start, layer = format_instant(clock.now())[:10], b"x" * KB
    await hold.operator.push(layer, repository="=app", partner="ci")
    await hold.operator.download(digest_of(layer))
    clock.advance(2 * HOUR)
    page = await captain.get("/admin/partners/report", id="ci", start=start)
    assert page.rows == ["=app Operator key 2.0 KB·h 1.0 KB"]
    [download] = [each["href"] for each in page.find("a") if ".csv" in each["href"]]
    _, row = csv.reader(io.StringIO((await captain.get(download)).source))
    assert row[-3:] == ["'=app", "2048", "1024"]
    assert "before start" in (await captain.get(page.path, end="2020-01-01")).errors["end"]
