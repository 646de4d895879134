"""Who reaches what, forged forms, markup in names, and bad input. They go through every declared page."""

import json
import re

import pytest
from yarl import URL

from hold.server.console.site import PAGES
from tests.server.console.conftest import on_both_engines
from tests.server.console.surfer import Surfer, sign_in
from tests.support.stripe import manual_settings

ADMIN = ["blob:read", "blob:write", "crew:admin"]
MARKUP = "\"'><img src=x onerror=alert(1)>{{7*7}}&amp;"


def under(prefix):
    return [(page.path.replace("{rest:.*}", "else"), page) for page in PAGES if page.path.startswith(prefix)]


def actions_under(prefix):
    return [(path, action) for path, page in under(prefix) for action in page.actions]


async def changes(hold):
    return await hold.app.db.value("SELECT COUNT(*) FROM audit_log")


@pytest.fixture
async def hold(start_hold):
    return await start_hold(billing=manual_settings()["billing"], pulls={"policy": "reject"})


async def test_strangers_are_sent_to_sign_in_and_members_reach_nothing_of_the_admins(hold):
    member = await hold.member()
    surfer, stranger = await sign_in(member), Surfer(hold)
    fields = {
        "csrf": await surfer.token(),
        "confirmed": "yes",
        "member": member.did,
        "permissions": "crew:admin",
    }
    before = await changes(hold)
    for path, _ in under("/admin") + under("/account"):
        assert (await stranger.get(path)).path.startswith("/login?next=")
    for path, _ in under("/admin"):
        assert (await surfer.get(path, did=member.did)).status == 403, path
    assert len(actions_under("/admin")) > 20
    for path, action in actions_under("/admin"):
        assert (await surfer.request("POST", path, data=fields | {"do": action})).status == 403, action
        assert (await stranger.request("POST", path, data={"do": action})).path.startswith("/login")
    assert await changes(hold) == before
    assert not (await surfer.get("/account")).find("a", href="/admin")


async def test_an_admin_is_not_the_captain_and_loses_the_console_at_once(hold, captain):
    admin, other = await hold.member(permissions=ADMIN), await hold.member(permissions=ADMIN)
    surfer = await sign_in(admin)
    token = await surfer.token()
    for path, _ in under("/admin/passes") + under("/admin/partners"):
        assert (await surfer.get(path)).status == 403
    for path, action in (("/admin/gc", "collect"), ("/admin/gc/run", "collect"), ("/admin/relays", "crawl")):
        assert (await surfer.request("POST", path, data={"csrf": token, "do": action})).status == 403
    refused = await surfer.do("/admin/crew", "add", member=hold.stranger().did, permissions=ADMIN)
    assert refused.status == 403 and "Only the captain grants" in refused.text
    assert (await surfer.do(f"/admin/crew/member?did={other.did}", "set-override", value="1B")).status == 403

    form = (await surfer.get("/admin/pools")).form("create")
    await captain.confirm(await captain.do(f"/admin/crew/member?did={admin.did}", "remove"))
    assert (await surfer.get("/admin")).status == (await surfer.submit(form, name="late")).status == 403
    assert "You are not crew" in (await surfer.get("/account")).text


async def test_a_member_sees_and_changes_nothing_of_another(hold):
    member, other = await hold.member(), await hold.member()
    image = await other.push(b"theirs", repository="theirs", direct=True, tag="hidden-tag")
    await hold.operator.call("putPool", name="shared", members=[member.did, other.did])
    await hold.operator.call("putPool", name="hidden-pool", members=[other.did])
    await hold.operator.call("grantCredits", userDid=other.did, amount=5, note="hidden-note")
    surfer = await sign_in(member)
    for path, _ in under("/account"):
        page = await surfer.get(path, did=other.did, userDid=other.did, name="theirs")
        shown = page.text if page.elements else page.source
        assert not [word for word in (other.did, "hidden-", image.digest[:19]) if word in shown], path
    fields = {"csrf": await surfer.token(), "do": "delete", "digest": image.digest, "confirmed": "yes"}
    path = f"/account/repositories/manifests?name=theirs&did={other.did}"
    assert (await surfer.request("POST", path, data=fields)).status == 404
    assert await other.used() == 6
    assert json.loads((await surfer.get("/account/data/export")).source)["userDid"] == member.did


async def test_no_form_is_taken_without_its_own_token_or_from_another_site(hold, captain):
    others = await (await sign_in(hold.operator)).token()
    link = URL((await hold.operator.call("createLoginLink"))["url"]).query
    before = await changes(hold)
    for path, action in actions_under("/"):
        page = await captain.request("POST", path, params=link, data={"do": action, "csrf": others})
        assert page.status == 403 and "form has expired" in page.text, action
    good = {"do": "create", "name": "team", "csrf": await captain.token()}
    for data, site in ((good | {"csrf": ""}, "same-origin"), (good, "cross-site"), (good, "same-site")):
        page = await captain.request("POST", "/admin/pools", data=data, headers={"Sec-Fetch-Site": site})
        assert page.status == 403
    assert (
        await Surfer(hold).request("POST", "/login/link", params=link, data={"do": "redeem"})
    ).status == 403
    await captain.get("/admin/pools", **good)
    assert await changes(hold) == before
    assert (await captain.request("POST", "/admin/pools", data=good)).status == 200


async def test_markup_stays_text_and_pages_load_nothing_from_elsewhere(hold, captain):
    member = await hold.member(role=MARKUP)
    await captain.do("/admin/partners", "put", id="p", name=MARKUP)
    image = await member.push(b"layer", repository=MARKUP, direct=True, partner="p")
    created = await captain.do("/admin/pools", "create", name=MARKUP, description=MARKUP, members=member.did)
    await captain.do("/admin/overrides", "set-override", user=member.did, value="5 KB", reason=MARKUP)
    await captain.do("/admin/passes", "issue", label=MARKUP, allowance="1")
    surfer = await sign_in(member)
    repository = await surfer.get("/account/repositories/manifests", name=MARKUP)
    pages = [
        created,
        repository,
        await surfer.do(repository, "delete", digest=image.digest),
        await surfer.get("/account/repositories/image", name=MARKUP, digest=image.digest),
        await captain.get("/admin/images/repository", did=member.did, name=MARKUP),
        await captain.do(created, "delete"),
        await captain.do(created, "clone", name=MARKUP),
        await captain.get("/admin/crew", q=MARKUP + "?"),
        await captain.get("/admin/crew/member", did=member.did),
        await captain.get("/admin/partners/report", id="p"),
        *[await surfer.get(path) for path in ("/account", "/account/repositories")],
        *[
            await captain.get(f"/admin/{name}")
            for name in ("crew", "images", "pools", "overrides", "audit", "passes", "partners")
        ],
    ]
    for page in pages:
        assert "<img src=x onerror=alert(1)>{{7*7}}&amp;" in page.text, page.path
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]
        assert "unsafe" not in page.headers["Content-Security-Policy"]
        for tag, attributes in page.elements:
            assert tag not in ("script", "style") and not {"onerror", "style"} & attributes.keys()
            assert all(re.match(r"/(?!/)|#", attributes.get(name, "/")) for name in ("src", "href", "action"))


@on_both_engines
async def test_bad_input_is_never_the_holds_fault(hold, captain):
    await hold.operator.call("putPool", name="team")
    names = (
        "q",
        "cursor",
        "did",
        "name",
        "id",
        "days",
        "since",
        "until",
        "start",
        "end",
        "status",
        "ledger",
        "sort",
        "digest",
        "child",
        "repositories",
        "keepLast",
    )
    for path, _ in under("/a") + under("/login") + under("/oauth/"):
        for junk in ("%_'é 99999999999999999999", "\0"):
            page = await captain.get(path, **dict.fromkeys(names, junk))
            assert page.status < 500, (path, junk)
    fields = (
        "name",
        "member",
        "user",
        "value",
        "expires",
        "id",
        "digest",
        "rule",
        "mode",
        "subject",
        "product",
    )
    query, token = {"did": hold.stranger().did, "name": "team"}, await captain.token()
    for path, action in actions_under("/a"):
        data = dict.fromkeys(fields, "é " * 600) | {"do": action, "csrf": token, "confirmed": "yes"}
        assert (await captain.request("POST", path, params=query, data=data)).status < 500, action
    assert (await captain.request("POST", "/admin/pools", data=b"\xff=%ff")).status == 403
    assert (await captain.request("POST", "/admin/pools", data=b"x" * 300_000)).status == 413
    captain.cookies["hold_notice"] = "WyJmb3JnZWQiXQ.00"
    assert "forged" not in (await captain.get("/admin")).text
