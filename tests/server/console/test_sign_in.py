"""Links, sessions, cookies and OAuth, over plain HTTP."""

from contextlib import AsyncExitStack

import pytest
from yarl import URL

from hold.accounts.signin.sessions import MAX_PER_USER
from hold.base.clock import DAY, MINUTE
from hold.protocol.repo.keys import PrivateKey
from tests.server.console.authority import Authority
from tests.server.console.conftest import on_both_engines
from tests.server.console.surfer import Surfer, sign_in
from tests.support.callers import Caller, refusal
from tests.support.harness import Harness, merged
from tests.support.needs import free_port


async def is_signed_in(surfer):
    return (await surfer.get("/account")).path == "/account"


async def begin(surfer, authority, account, page="/login"):
    return authority.approve((await surfer.do(page, "oauth", handle=account)).leaves_for)


@on_both_engines
async def test_a_link_works_once_and_looking_at_it_does_not_use_it(hold, clock, directory):
    url = (await hold.operator.call("createLoginLink"))["url"]
    first, second = Surfer(hold), Surfer(hold)
    shown = await second.get(url)
    assert hold.operator.did in shown.text and not await is_signed_in(second)
    assert (await first.do(url, "redeem")).path == "/admin"
    again = await second.do(shown, "redeem")
    assert again.status == 400 and "has been used" in again.text and not await is_signed_in(second)
    assert directory.lookups == []

    late = (await hold.operator.call("createLoginLink"))["url"]
    second.cookies["hold_session"] = URL(late).query["code"]
    assert not await is_signed_in(second)
    clock.advance(10 * MINUTE)
    assert (await second.get(late)).status == 400
    assert await is_signed_in(first)
    clock.advance(7 * DAY)
    assert not await is_signed_in(first)
    await hold.app.sessions.prune()
    assert await hold.app.db.value("SELECT COUNT(*) FROM console_secrets") == 0


async def test_a_link_needs_a_token_of_its_own_from_someone_known(hold):
    for lxm in (None, "com.atproto.repo.getRecord"):
        assert (await refusal(hold.operator.send("createLoginLink", lxm=lxm))).error == "BadLexiconMethod"
    assert (await Caller(hold, PrivateKey.generate()).refused("createLoginLink")).status == 403


@on_both_engines
async def test_sessions_end_by_signing_out_by_number_and_with_the_account(hold, clock):
    member = await hold.member()
    first, second, third = [await sign_in(member) for _ in range(3)]
    kept = first.cookies["hold_session"].value
    assert kept not in str(await hold.app.db.column("SELECT hash FROM console_secrets"))
    assert "You have signed out" in (await first.do("/account", "sign-out")).text
    first.cookies["hold_session"] = kept
    assert [await is_signed_in(each) for each in (first, second)] == [False, True]
    await second.submit((await second.get("/account/data")).form("sign-out", everywhere="yes"))
    assert not await is_signed_in(third)

    oldest = await sign_in(member)
    for _ in range(MAX_PER_USER):
        assert await is_signed_in(oldest)
        clock.advance(1)
        async with hold.app.db.write() as tx:
            await hold.app.sessions.open_within(tx, member.did, "link")
    assert not await is_signed_in(oldest)
    last = await sign_in(member)
    await member.call("deleteUserData")
    assert not await is_signed_in(last)


@pytest.mark.parametrize("url", ["http://localhost:1", "https://hold.test"])
async def test_cookies_are_http_only_and_same_site_and_secure_under_https(start_hold, url):
    hold = await start_hold(server={"public_url": url})
    surfer = await sign_in(hold.operator)
    await surfer.do("/admin/pools", "create", name="team")
    secure = url.startswith("https")
    assert len(surfer.cookies) == 3
    for name, cookie in surfer.cookies.items():
        assert cookie["httponly"] and cookie["samesite"] == "Lax"
        assert bool(cookie["secure"]) == name.startswith("__Host-") == secure


@on_both_engines
async def test_oauth_asks_for_identity_alone_and_returns_to_the_page_that_was_wanted(hold, authority):
    did, surfer = authority.account("one.test"), Surfer(hold)
    callback = await begin(surfer, authority, " @One.Test ", await surfer.get("/account/data"))
    [pushed] = authority.pushed.values()
    assert (pushed["scope"], pushed["code_challenge_method"]) == ("atproto", "S256")
    page = await surfer.get(str(callback))
    assert page.path == "/account/data" and did in page.text and "one.test" in page.text
    assert "has expired" in (await surfer.get(str(callback))).text


@pytest.mark.parametrize("wanted", ["https://else.test/admin", "//else.test", "/\\else.test", "/admin\n"])
async def test_signing_in_leads_only_to_the_console(captain, wanted):
    page = await captain.request("GET", "/login", params={"next": wanted}, follow=False)
    assert page.headers["Location"] in ("/account", "/admin")


async def test_only_the_right_browser_server_and_account_finish_a_sign_in(hold, authority, directory, clock):
    did, surfer = authority.account("one.test"), Surfer(hold)

    async def fails(callback, cause, who=surfer):
        assert cause in (await who.get(str(callback))).text
        assert not await is_signed_in(who)

    callback = await begin(surfer, authority, did)
    await fails(callback, "another browser", Surfer(hold))
    await fails(callback.update_query(iss="https://else.test"), "not from the server that was asked")
    callback = (await begin(surfer, authority, did)).without_query_params("code")
    await fails(callback.update_query(error="access_denied"), "not approved: access_denied")
    for tokens, cause in (
        ({"sub": hold.operator.did}, "is not"),
        ({"scope": "x"}, "did not grant"),
    ):
        authority.tokens = tokens
        await fails(await begin(surfer, authority, did), cause)
    authority.tokens = {}
    callback = await begin(surfer, authority, did)
    clock.advance(15 * MINUTE)
    await fails(callback, "has expired")

    callback = await begin(surfer, authority, did)
    async with Authority(directory) as other:
        directory.register(PrivateKey.generate(), did=did, pds=other.url)
        clock.advance(MINUTE)
        await fails(callback, "is no longer the authorization server")


async def test_a_sign_in_that_cannot_begin_says_why_beside_the_handle(hold, authority):
    authority.account("one.test")
    for typed, resource, metadata, cause in (
        ("", {}, {}, "Fill this in"),
        ("no handle", {}, {}, "neither a handle"),
        ("two.test", {}, {}, "does not point to a DID"),
        (hold.operator.did, {}, {}, "has no PDS"),
        ("one.test", {"authorization_servers": []}, {}, "does not name one"),
        ("one.test", {"resource": "https://else.test"}, {}, "does not name one"),
        ("one.test", {}, {"issuer": "https://else.test"}, "calls itself something else"),
        ("one.test", {}, {"authorization_endpoint": "javascript://x/%0Aalert(1)"}, "where an HTTPS address"),
        ("one.test", {}, {"pushed_authorization_request_endpoint": f"{authority.url}/x"}, "refused"),
    ):
        authority.resource, authority.metadata = resource, metadata
        page = await Surfer(hold).do("/login", "oauth", handle=typed)
        assert page.status == 400 and cause in page.errors["handle"]
        assert page.form("oauth").value("handle") == typed


async def test_oauth_reaches_no_private_address_and_is_rate_limited(start_hold, authority, directory):
    hold = await start_hold(identity={"allow_private": False}, rate_limit={"lookups": 2})
    did = directory.register(PrivateKey.generate(), pds=authority.url.replace("http:", "https:"))
    for account, cause in ((authority.account("one.test"), "HTTPS"), (did, "is not a public address")):
        assert cause in (await Surfer(hold).do("/login", "oauth", handle=account)).errors["handle"]
    assert (await Surfer(hold).do("/login", "oauth", handle=did)).status == 429


async def test_the_client_is_described_under_https_and_not_offered_on_plain_http(start_hold, authority):
    hold = await start_hold(server={"public_url": "https://hold.test"})
    await begin(Surfer(hold), authority, authority.account("one.test"))
    [pushed] = authority.pushed.values()
    async with hold.http.get(hold.url + URL(pushed["client_id"]).path) as response:
        metadata = await response.json()
    assert metadata["client_id"] == pushed["client_id"] == "https://hold.test/oauth-client-metadata.json"
    assert metadata["redirect_uris"] == [pushed["redirect_uri"]] and metadata["dpop_bound_access_tokens"]
    await hold.restart(server={"public_url": "http://hold.test"})
    page = await Surfer(hold).get("/login")
    assert not page.forms and "HTTPS" in page.text


@pytest.mark.parametrize("engine", ["postgres"], indirect=True)
async def test_each_step_may_reach_another_replica(config, clock, directory, authority):
    config = merged(config, {"server": {"public_url": "https://hold.test"}})
    async with AsyncExitStack() as stack:
        replicas = []
        for _ in range(2):
            own = merged(config, {"server": {"addr": f"127.0.0.1:{free_port()}"}})
            replicas.append(await Harness(own, clock, directory).start())
            stack.push_async_callback(replicas[-1].stop)
        one, two = replicas
        captain, user = Surfer(two), Surfer(one)
        shown = await captain.get((await one.operator.call("createLoginLink"))["url"])
        captain.hold = one
        await captain.do(shown, "redeem")
        callback = await begin(user, authority, authority.account("one.test"))
        captain.hold = user.hold = two
        assert (await user.get(str(callback))).path == "/account" and await is_signed_in(captain)
        user.hold = one
        await user.do("/account", "sign-out")
        user.hold = two
        assert not await is_signed_in(user)
