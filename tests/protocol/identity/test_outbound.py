import asyncio
import gzip

import pytest
from aiohttp import web

from hold.protocol.identity.outbound import OutboundError, is_public_address
from tests.support.needs import free_port

PUBLIC = "1.1.1.1 172.32.0.1 100.128.0.1 2606:4700::1111 ::ffff:1.1.1.1 64:ff9b::101:101 2002:101:101::1"
NOT_PUBLIC = """
    0.0.0.0 127.0.0.1 127.9.9.9 10.0.0.1 172.16.0.1 192.168.1.1 169.254.169.254 100.64.0.1 192.0.0.192
    198.18.0.1 203.0.113.1 224.0.0.1 240.0.0.1 255.255.255.255 168.63.129.16
    :: ::1 fe80::1 fe80::1%eth0 fec0::1 fd00:ec2::254 ff0e::1 2001:db8::1 3fff::1
    ::ffff:127.0.0.1 ::ffff:100.64.0.1 ::127.0.0.1 ::ffff:0:10.0.0.1 64:ff9b::a00:1 64:ff9b:1::101:101
    2002:7f00:1::1 2001:0:101:101::80ff:fffe 2130706433 127.1 0177.0.0.1 localhost
"""


def test_which_addresses_are_public():
    assert [text for text in (PUBLIC + NOT_PUBLIC).split() if is_public_address(text)] == PUBLIC.split()


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]"])
async def test_no_connection_is_made_to_a_private_address(guarded, host):
    connections = []
    async with await asyncio.start_server(lambda *ends: connections.append(ends), "127.0.0.1", 0) as server:
        with pytest.raises(OutboundError, match="is not a public address") as caught:
            await guarded.request("GET", f"https://{host}:{server.sockets[0].getsockname()[1]}/")
    assert not caught.value.temporary
    assert connections == []


async def test_only_a_trusted_request_may_use_plain_http(guarded, site):
    assert (await guarded.request("GET", site.address, trusted=True)).body == b"hello"
    with pytest.raises(OutboundError, match="HTTPS"):
        await guarded.request("GET", site.address)
    assert len(site.requests) == 1


@pytest.mark.parametrize(
    "url", ["", "/path", "ftp://127.0.0.1/", "http://", "http://[::1", "http://127.0.0.1:x/"]
)
async def test_malformed_url(outbound, url):
    with pytest.raises(OutboundError, match="not an HTTP URL"):
        await outbound.request("GET", url)


async def test_request_and_reply_arrive_whole(outbound, site):
    async def echo(request):
        return web.json_response(
            [request.method, request.query["q"], request.headers["X-A"], await request.text()]
        )

    site.answer = echo
    reply = await outbound.request(
        "POST", site.address, params={"q": "a&b"}, headers={"X-A": "1"}, body=b"body"
    )
    assert reply.json() == ["POST", "a&b", "1", "body"]
    assert reply.headers["content-type"].startswith("application/json")


async def test_no_redirects_cookies_or_proxies(outbound, site, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    site.answer = lambda _: web.Response(status=302, headers={"Location": "/next", "Set-Cookie": "a=b"})
    for _ in range(2):
        assert (await outbound.request("GET", f"http://localhost:{site.port}/")).status == 302
    assert [(request.path, dict(request.cookies)) for request in site.requests] == [("/", {})] * 2


async def test_size_is_limited_after_decompression(guarded, site):
    site.answer = lambda _: web.Response(
        body=gzip.compress(bytes(100_000)), headers={"Content-Encoding": "gzip"}
    )
    assert (await guarded.request("GET", site.address, max_bytes=100_000, trusted=True)).body == bytes(
        100_000
    )
    with pytest.raises(OutboundError, match="more than 99999 bytes"):
        await guarded.request("GET", site.address, max_bytes=99_999, trusted=True)


async def test_a_stalled_body_times_out(outbound, site):
    async def stall(request):
        await web.StreamResponse().prepare(request)
        await asyncio.Event().wait()

    site.answer = stall
    with pytest.raises(OutboundError, match="within 50 ms") as caught:
        await outbound.request("GET", site.address, timeout=50)
    assert caught.value.temporary


async def test_an_error_names_the_host_but_not_the_url(outbound):
    with pytest.raises(OutboundError) as caught:
        await outbound.request("GET", f"http://user:secret@127.0.0.1:{free_port()}/secret")
    assert (str(caught.value), caught.value.temporary) == ("127.0.0.1 did not accept the connection", True)


async def test_an_address_that_passes_the_check_is_spoken_to_over_tls(guarded, site, monkeypatch):
    monkeypatch.setattr(
        "hold.protocol.identity.outbound.is_public_address", lambda address: address == "127.0.0.1"
    )
    with pytest.raises(OutboundError, match="TLS handshake"):
        await guarded.request("GET", f"https://127.0.0.1:{site.port}/")


async def test_a_line_break_in_a_header_is_refused(outbound, site):
    with pytest.raises(OutboundError, match="malformed"):
        await outbound.request("GET", site.address, headers={"X-A": "1\r\nX-B: 2"})
    assert site.requests == []
