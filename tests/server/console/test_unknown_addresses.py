"""What a browser gets at an address that has no page, and what other clients still get."""

import json

from tests.server.console.surfer import Surfer

BROWSER = {"Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"}


async def test_a_browser_gets_the_not_found_page(hold, captain):
    anywhere = ("/nope", "/nope/", "/static/x", "/login/x", "/favicon.png", "/a%0Ab", "/%ff", "/v2x")
    for surfer, paths in ((Surfer(hold), anywhere), (captain, (*anywhere, "/account/x", "/admin/crew/x"))):
        for path in paths:
            for verb in ("GET", "POST"):
                page = await surfer.request(verb, path, headers=BROWSER)
                assert page.status == 404 and "There is no page at this address." in page.text, (verb, path)
                assert "default-src 'none'" in page.headers["Content-Security-Policy"]
                assert ("Sign out" in page.text) == (surfer is captain)


async def test_the_apis_and_other_clients_keep_their_json(hold):
    async def answer(path, headers):
        page = await Surfer(hold).request("GET", path, headers=headers)
        return page.status, json.loads(page.source)

    nothing = (404, {"error": "NotFound", "message": "there is nothing at this address"})
    for accept in ("*/*", "application/json", "text/html;q=0, */*"):
        for path in ("/nope", "/login/"):
            assert await answer(path, {"Accept": accept}) == nothing
    for path in ("/xrpc/nope", "/xrpc/a/b", "/v2/nope"):
        assert await answer(path, BROWSER) == await answer(path, {})
    assert (await Surfer(hold).request("POST", "/admin/audit", headers=BROWSER)).status == 405


async def test_a_trailing_slash_leads_to_the_page(hold, captain):
    for path, page in (
        ("/account/", "/account"),
        ("/admin/crew/?q=a", "/admin/crew?q=a"),
        ("/login//", "/login"),
    ):
        for verb in ("GET", "POST"):
            answer = await captain.request(verb, path, headers=BROWSER)
            assert (answer.status, answer.headers["Location"]) == (308, page)
    async with hold.http.get(f"{hold.url}//example.test/", headers=BROWSER, allow_redirects=False) as answer:
        assert answer.status == 404
