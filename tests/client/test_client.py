"""The public client against a real hold, through a proxy that records requests and injects faults."""

import asyncio
import io
import re
from contextlib import AsyncExitStack

import aiohttp
import pytest
from aiohttp import web
from yarl import URL

from hold.client import (
    Blob,
    CallbackTokens,
    ClientError,
    DigestMismatch,
    FixedToken,
    HoldClient,
    KeyTokens,
    Retry,
    TransportError,
    XrpcError,
)
from hold.client.xrpc import may_claim
from hold.protocol.identity.tokens import parse_token
from tests.support.callers import Image
from tests.support.images import noise, sha256
from tests.support.needs import ROOT

MB = 1024**2
QUICK = Retry(attempts=3, first_wait=0.001)


class Proxy:
    """A request's kind is its XRPC method's last word, or its verb if it is for a signed URL."""

    def __init__(self):
        self.seen, self._faults = [], {}

    def inject(self, kind, *answers):
        self._faults[kind] = list(answers)

    def requests(self, kind):
        return [request for seen, request in self.seen if seen == kind]

    async def handle(self, request):
        named = request.path.startswith(("/xrpc/", "/.well-known/"))
        kind = re.split("[./]", request.path)[-1] if named else request.method
        self.seen.append((kind, request))
        faults = self._faults.get(kind)
        return await (faults.pop(0) if faults else self.forward)(request)

    async def forward(self, request):
        url = URL(self.hold.url + request.raw_path, encoded=True)
        options = {"headers": request.headers, "data": io.BytesIO(await request.read())}
        async with self.hold.http.request(request.method, url, **options) as reply:
            return web.Response(status=reply.status, headers=reply.headers, body=await reply.read())

    async def cut_halfway(self, request):
        whole = await self.forward(request)
        response = web.StreamResponse(status=whole.status, headers=whole.headers)
        await response.prepare(request)
        await response.write(whole.body[: len(whole.body) // 2])
        request.transport.close()
        return response


def answer(status, body=b"", **headers):
    async def respond(request):
        await request.read()
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return web.Response(status=status, body=body, headers=named)

    return respond


async def hang_up(request):
    await request.content.readany()
    request.transport.abort()
    return web.Response()


@pytest.fixture
def engine():
    return None  # the database makes no difference to a client


@pytest.fixture
async def proxy(start_hold):
    proxy, application = Proxy(), web.Application(client_max_size=32 * MB)
    application.router.add_route("*", "/{path:.*}", proxy.handle)
    runner = web.AppRunner(application, shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    proxy.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
    limits = {"quota": {"default_limit": "100MB"}, "uploads": {"max_open": 1}}
    proxy.hold = await start_hold(server={"public_url": proxy.url}, **limits)
    yield proxy
    await runner.cleanup()


@pytest.fixture
async def connect(proxy):
    async with AsyncExitStack() as stack:
        yield lambda tokens=None, **options: stack.enter_async_context(
            HoldClient(proxy.url, tokens, retry=QUICK, **options)
        )


@pytest.fixture
async def client(proxy, connect):
    return await connect(KeyTokens((await proxy.hold.member()).key), pull_pass="a-pass")


async def stored(client, data):
    assert await client.upload_blob(Blob.from_bytes(data))
    return sha256(data)


@pytest.mark.parametrize("status", [504, 524, None])
async def test_a_completion_whose_answer_is_lost_is_asked_for_again(client, proxy, status):
    async def lose_answer(request):
        await proxy.forward(request)
        if status is None:
            request.transport.abort()
        return web.Response(status=status or 200)

    proxy.inject("completeUpload", lose_answer)
    assert await client.blob_size(await stored(client, b"layer")) == 5
    assert (len(proxy.requests("completeUpload")), len(proxy.requests("initiateUpload"))) == (2, 1)


async def test_the_manuals_example(proxy, tmp_path):
    example = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/client.md").read_text(), re.DOTALL)[1], example)
    (tmp_path / "layer").write_bytes(bytes(1234))
    assert await example["push"](proxy.url, proxy.hold.settings.operator_key_path, tmp_path / "layer") == 1234


@pytest.mark.parametrize("size", [0, 5 * MB, 11 * MB])
async def test_a_blob_goes_there_and_back(storage, client, proxy, tmp_path, size):
    data, sent, received = noise(size, size), [0], [0]
    blob = Blob.from_bytes(data)
    assert await client.blob_size(blob.digest) is None
    assert await client.upload_blob(blob, part_size=5 * MB, progress=sent.append)
    assert not await client.upload_blob(blob)
    assert len(proxy.requests("getPartUploadUrl")) == -(-size // (5 * MB))
    await client.download_blob(blob.digest, tmp_path / "copy", progress=received.append)
    assert (tmp_path / "copy").read_bytes() == data
    assert (sent, sent[-1], received[-1]) == (sorted(sent), size, size)


async def test_credentials_go_to_xrpc_only_and_name_their_method(client, proxy):
    await client.read_blob(await stored(client, b"data"), repository="team/app")
    await client.blob_size(sha256(b"data"))
    assert {"PUT", "GET", "HEAD"} <= {kind for kind, _ in proxy.seen}
    for kind, request in proxy.seen:
        assert request.headers.get("X-Pull-Pass") == ("a-pass" if kind == "getBlob" else None)
        if request.path.startswith("/xrpc/"):
            token = parse_token(request.headers["Authorization"].removeprefix("Bearer "))
            assert (token.claims.method, token.audience) == (request.path[6:], proxy.hold.did)
        else:
            assert "Authorization" not in request.headers
    assert proxy.requests("getBlob")[1].query["repository"] == "team/app"


async def test_a_redirect_is_not_followed(client, proxy):
    proxy.inject("getQuota", answer(307, Location="/xrpc/io.atcr.hold.listTiers"))
    with pytest.raises(XrpcError, match="status 307"):
        await client.get_quota()
    assert not proxy.requests("listTiers")


@pytest.mark.parametrize(
    ("url", "did", "trusted"),
    [
        ("https://hold.test", "did:web:hold.test", True),
        ("http://Hold.test:8080", "did:web:hold.test%3A8080", True),
        ("http://[::1]:1", "did:web:hold.test", True),
        ("https://hold.test", "did:plc:abc", True),
        ("https://other.test", "did:web:hold.test", False),
        ("https://hold.test:8443", "did:web:hold.test", False),
        ("https://other.test", "did:web:localhost%3A8080", False),
    ],
)
def test_a_hold_may_claim_only_its_own_did_web(url, did, trusted):
    assert may_claim(URL(url), did) is trusted


async def test_token_sources(proxy, connect):
    user = await proxy.hold.member(proxy.hold.stranger())

    async def later(audience, method):
        return user.token(method)

    for tokens in (
        KeyTokens(user.key, issuer=user.did),
        FixedToken(user.token() + "\n"),
        CallbackTokens(later),
        CallbackTokens(lambda audience, method: user.token(method)),
    ):
        client = await connect(tokens, did=proxy.hold.did)
        assert (await client.caller_did(), await client.request_crew()) == (user.did, False)
    assert not proxy.requests("atproto-did")
    with pytest.raises(ClientError, match="not signed in"):
        await (await connect()).get_quota()
    with pytest.raises(ClientError, match="characters that no JWT has"):
        await (await connect(FixedToken("a\r\nb"))).list_tiers()


async def test_a_refusal_carries_its_fields(client):
    with pytest.raises(XrpcError) as caught:
        await client.upload_blob(Blob(sha256(b"large"), 200 * MB, io.BytesIO))
    error = caught.value
    assert (error.status, error.name, error.fields["limit"]) == (403, "QuotaExceeded", 100 * MB)


async def test_retries_are_bounded_and_wait_as_asked(client, proxy, monkeypatch):
    waits, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: waits.append(seconds) or sleep(0))
    proxy.inject("getQuota", answer(429, Retry_After="7"), answer(503))
    assert (await client.get_quota()).used == 0
    assert max(waits) == 7
    for faults, sent in [
        ([answer(503)] * 9, 3),
        ([answer(429, Retry_After="3600")], 1),
        ([answer(429, Retry_After="Fri, 01 Jan 2100 00:00:00 GMT")], 1),
        ([answer(500)], 1),
    ]:
        proxy.seen.clear()
        proxy.inject("getQuota", *faults)
        with pytest.raises(XrpcError):
            await client.get_quota()
        assert len(proxy.seen) == sent


async def test_a_part_is_sent_again_whole(client, proxy):
    data, sent = noise(1, 12 * MB), []
    proxy.inject("PUT", hang_up, answer(502))
    await client.upload_blob(Blob.from_bytes(data), progress=sent.append)
    assert (sent[-1], len(proxy.requests("PUT"))) == (len(data), 3)
    assert await client.read_blob(sha256(data)) == data


async def test_a_failed_upload_is_aborted(client, proxy):
    """The hold allows one open upload, so each step works only if the one before was aborted."""
    for size, data in [(4, b"date"), (4, b"dat"), (4, b"data+"), (5, b"data")]:
        with pytest.raises(DigestMismatch):
            await client.upload_blob(Blob(sha256(b"data"), size, Blob.from_bytes(data).open))
    proxy.inject("PUT", answer(403, b"<Error><Code>SignatureDoesNotMatch</Code></Error>"))
    with pytest.raises(XrpcError, match=rf"^SignatureDoesNotMatch: {proxy.url} answered with status 403$"):
        await stored(client, b"data")
    task = asyncio.create_task(client.upload_blob(Blob.from_bytes(b"data"), progress=lambda _: task.cancel()))
    with pytest.raises(asyncio.CancelledError):
        await task
    await stored(client, b"data")
    assert len(proxy.requests("abortUpload")) == 6


async def test_an_upload_reads_at_most_four_parts_ahead(client, proxy):
    data, ahead = bytes(30 * MB), []

    class Stream(io.BytesIO):
        def read(self, size):
            ahead.append(self.tell() - 5 * MB * len(proxy.requests("PUT")))
            return super().read(size)

    await client.upload_blob(Blob(sha256(data), len(data), lambda: Stream(data)), part_size=5 * MB)
    assert max(ahead) <= 20 * MB


async def test_a_download_resumes_with_the_same_url(client, proxy):
    data = noise(2, 4 * MB)
    digest = await stored(client, data)
    proxy.seen.clear()
    proxy.inject("GET", proxy.cut_halfway, proxy.cut_halfway)
    assert await client.read_blob(digest) == data
    assert [kind for kind, _ in proxy.seen] == ["getBlob", "GET", "GET", "GET"]
    assert "Range" in proxy.requests("GET")[-1].headers


async def test_a_bad_download_leaves_the_old_file(client, proxy, tmp_path):
    digest, path = await stored(client, b"data"), tmp_path / "out" / "file"
    path.parent.mkdir()
    path.write_bytes(b"old")
    for body, message in [(b"date", "is damaged"), (b"data and more", "more than the 4 bytes")]:
        proxy.inject("GET", answer(200, body))
        with pytest.raises(DigestMismatch, match=message):
            await client.download_blob(digest, path, max_size=4)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


async def test_a_server_that_is_not_a_hold(client, proxy):
    for kind, fault, message in [
        ("atproto-did", answer(404), "is not a hold"),
        ("getQuota", answer(200, b"<html>"), "did not answer with a JSON object"),
        ("getQuota", answer(200, b"{}"), "userDid: Field required"),
    ]:
        proxy.inject(kind, fault)
        with pytest.raises(TransportError, match=message):
            await client.get_quota()


async def test_the_appviews_flow(client, proxy):
    image = Image.of(b"layer one", b"layer two!")
    for data in image.blobs.values():
        await stored(client, data)
    annotated = image.manifest | {"annotations": {"large": "x" * 8 * MB}}
    assert (await client.notify_push("app", image.digest, annotated)).layers_created == 2
    assert (await client.notify_pull("app")).stats_updated
    [info] = [item async for item in client.list_manifests("app")]
    assert info == await client.get_manifest("app", image.digest)
    assert (info.size, info.raw["exclusiveSize"], info.direct) == (19, 19, False)
    assert (await client.delete_manifest(image.digest)).freed == 19


async def test_lists_and_checks_span_several_requests(client, proxy, connect):
    check = await client.check_quota({sha256(b"%d" % n): 2 for n in range(4001)}, additional=5)
    assert (check.allowed, check.impact) == (True, 8007)
    operator = await connect(KeyTokens(proxy.hold.operator.key))
    paged = [item async for item in operator.paginate("listCrew", "crew", {"limit": 1})]
    assert len(paged) == 2
    assert paged == [member.raw async for member in operator.list_crew()]


async def test_a_lent_session_stays_open(proxy):
    async with aiohttp.ClientSession() as session:
        async with HoldClient(proxy.url + "/", session=session) as client:
            assert await client.hold_did() == proxy.hold.did
        assert not session.closed
    with pytest.raises(RuntimeError, match="async with"):
        await client.list_tiers()
