import os

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from hold import __version__
from hold.base.clock import SECOND
from hold.base.errors import SetupError
from hold.protocol.repo.keys import PrivateKey
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.xrpc import export, http_error, values

pytestmark = on_sqlite


async def get(hold, path):
    async with hold.http.get(hold.url + path, raise_for_status=True) as response:
        assert response.headers["Access-Control-Allow-Origin"] == "*"
        return await (response.json() if response.content_type == "application/json" else response.text())


async def test_the_default_identity_is_did_web_of_localhost(hold):
    port = hold.settings.server.port
    did = f"did:web:localhost%3A{port}"
    document = await get(hold, "/.well-known/did.json")

    assert document["id"] == await get(hold, "/.well-known/atproto-did") == did
    [key] = document["verificationMethod"]
    assert (key["id"], key["type"]) == (f"{did}#atproto", "Multikey")
    assert key["publicKeyMultibase"] == hold.app.key.public.multikey
    assert {(each["id"], each["type"], each["serviceEndpoint"]) for each in document["service"]} == {
        ("#atproto_pds", "AtprotoPersonalDataServer", f"http://localhost:{port}"),
        ("#atcr_hold", "AtcrHoldService", f"http://localhost:{port}"),
    }
    assert await get(hold, "/xrpc/_health") == {"version": __version__}
    assert (await hold.anonymous.call("com.atproto.server.describeServer"))["did"] == did


async def test_the_did_may_be_spelt_with_a_plain_colon(hold):
    head = await hold.head()
    assert (
        await get(hold, f"/xrpc/com.atproto.sync.getLatestCommit?did={hold.did.replace('%3A', ':')}") == head
    )
    described = await hold.anonymous.call("com.atproto.repo.describeRepo", repo=hold.did.replace("%3A", ":"))
    assert (described["did"], described["handleIsCorrect"]) == (hold.did, False)
    for other in ("did:web:localhost", "did:web:localhost:1", "handle.invalid"):
        refused = await hold.anonymous.refused("com.atproto.repo.describeRepo", repo=other)
        assert refused.kind == (400, "RepoNotFound")


@pytest.mark.parametrize(("host", "handle"), [("hold.test", "hold.test"), ("bü.test", "xn--b-eha.test")])
async def test_the_public_host_is_the_handle(start_hold, host, handle):
    hold = await start_hold(server={"public_url": f"https://{host}"})
    resolved = await hold.anonymous.call("com.atproto.identity.resolveHandle", handle=handle.upper())
    assert resolved == {"did": f"did:web:{handle}"}
    described = await hold.anonymous.call("com.atproto.repo.describeRepo", repo=handle)
    assert (described["handle"], described["handleIsCorrect"]) == (handle, True)
    assert described["collections"] == ["io.atcr.hold.captain", "io.atcr.hold.crew"]
    refused = await hold.anonymous.refused("com.atproto.identity.resolveHandle", handle="other.test")
    assert refused.kind == (400, "HandleNotFound")


async def test_a_configured_did_plc_signs_with_its_secp256k1_key(start_hold, directory, tmp_path, reference):
    secret = os.urandom(32)
    key = PrivateKey.load(secret)
    (tmp_path / "key").write_text(secret.hex())
    did = directory.register(key)
    hold = await start_hold(database={"did": did, "key_path": str(tmp_path / "key")})
    await hold.operator.push(b"layer")

    assert key.public.jwt_alg == "ES256K"
    assert await get(hold, "/.well-known/atproto-did") == did
    assert len(await reference.verify_repo(await export(hold), did, key.public.did_key)) == 5
    assert len(await reference.verify_frames(await hold.frames(), did, key.public.did_key)) == 4


async def test_a_restart_writes_only_what_the_settings_changed(hold):
    head, [before] = await hold.head(), await values(hold, "captain")
    hold.clock.advance(SECOND)
    await hold.restart()
    assert await hold.head() == head

    await hold.restart(server={"public": True, "region": "north"}, registration={"allow_all_crew": True})
    assert await values(hold, "captain") == [
        before | {"public": True, "region": "north", "allowAllCrew": True}
    ]


async def test_settings_that_do_not_fit_the_repo_are_refused_at_the_start(hold):
    with pytest.raises(SetupError, match="region"):
        await hold.restart(server={"region": "x" * 65})
    with pytest.raises(SetupError, match=r"put server\.public_url back"):
        await hold.start(server={"region": None, "public_url": "https://moved.test"})
    hold.settings.signing_key_path.unlink()
    with pytest.raises(SetupError, match="the repo is signed with"):
        await hold.start(server={"public_url": None})


async def test_public_reads_send_cors_headers_and_writes_do_not(hold):
    for method, fields, status in [
        ("com.atproto.sync.getRepo", {"did": hold.did}, 200),
        ("com.atproto.sync.getRepo", {"did": "did:web:other.test"}, 400),
        ("listTiers", {}, 200),
    ]:
        for verb in ("GET", "HEAD"):
            async with hold.anonymous.request(method, fields, verb=verb) as response:
                assert (response.status, response.headers["Access-Control-Allow-Origin"]) == (status, "*")
    async with hold.anonymous.request("getQuota", verb="OPTIONS") as response:
        assert response.status == 204
        assert "Authorization" in response.headers["Access-Control-Allow-Headers"]
    async with hold.operator.request("requestCrew") as response:
        assert response.ok and "Access-Control-Allow-Origin" not in response.headers


async def test_unknown_addresses_and_wrong_verbs_get_named_errors(hold):
    assert await http_error(hold.anonymous.request("noSuchMethod")) == (501, "MethodNotImplemented")
    assert await http_error(hold.http.get(f"{hold.url}/no/such/page")) == (404, "NotFound")
    assert await http_error(hold.operator.request("deleteUserData", verb="GET")) == (400, "InvalidRequest")
    assert await http_error(hold.operator.request("listTiers", verb="POST")) == (400, "InvalidRequest")


async def test_a_relay_is_asked_to_crawl_until_it_agrees(start_hold, clock):
    asked = []

    async def request_crawl(request):
        asked.append(await request.json())
        return web.Response(status=200 if len(asked) > 1 else 502)

    relay = web.Application()
    relay.router.add_post("/xrpc/com.atproto.sync.requestCrawl", request_crawl)
    async with TestServer(relay, host="127.0.0.1") as server:
        hold = await start_hold(server={"relays": [f"http://127.0.0.1:{server.port}"]})
        await eventually(lambda: asked and clock.now() + 10 * SECOND in clock.wake_times)
        clock.advance(10 * SECOND)
        await eventually(lambda: len(asked) == 2)
    assert asked == [{"hostname": f"localhost:{hold.settings.server.port}"}] * 2
