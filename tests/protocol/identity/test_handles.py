import asyncio

import dns.asyncresolver
import dns.message
import dns.rcode
import dns.rrset
import pytest
from aiohttp import web

from hold.base.errors import BadRequest, Unavailable
from hold.protocol.identity.handles import HandleResolver
from hold.protocol.identity.outbound import Outbound
from hold.protocol.identity.resolver import DidResolver

HANDLE = "user.test"


class NameServer(asyncio.DatagramProtocol):
    """Serves `texts` as the TXT records of HANDLE."""

    def connection_made(self, transport):
        self.transport, self.texts, self.queries = transport, [], 0

    def datagram_received(self, data, sender):
        self.queries += 1
        response = dns.message.make_response(dns.message.from_wire(data))
        name = response.question[0].name
        if self.texts and name.to_text() == f"_atproto.{HANDLE}.":
            response.answer.append(dns.rrset.from_text(name, 60, "IN", "TXT", *self.texts))
        else:
            response.set_rcode(dns.rcode.NXDOMAIN)
        self.transport.sendto(response.to_wire(), sender)


class Rerouted(Outbound):
    """Sends the requests for HANDLE's host to a loopback server."""

    def __init__(self, address):
        super().__init__(allow_private=True)
        self._address = address

    async def request(self, method, url, **options):
        return await super().request(method, self._address + url.removeprefix(f"https://{HANDLE}"), **options)


@pytest.fixture
async def names():
    loop = asyncio.get_running_loop()
    transport, server = await loop.create_datagram_endpoint(NameServer, local_addr=("127.0.0.1", 0))
    server.client = dns.asyncresolver.Resolver(configure=False)
    server.client.port = transport.get_extra_info("sockname")[1]
    server.client.nameservers = ["127.0.0.1"]
    yield server
    transport.close()


@pytest.fixture
async def handles(names, site, resolver):
    rerouted = Rerouted(site.address)
    yield HandleResolver(rerouted, resolver, service_url=None, dns_resolver=names.client)
    await rerouted.close()


@pytest.fixture
def did(directory, key):
    return directory.register(key, handle=HANDLE)


async def assert_not_found(handles, handle, cause):
    with pytest.raises(BadRequest, match=cause) as caught:
        await handles.resolve(handle)
    assert caught.value.name == "HandleNotFound"


async def test_dns_comes_first(handles, names, site, did):
    names.texts = ['"other"', f'"did=" "{did}"']
    assert await handles.resolve(" @User.Test ") == did
    assert site.requests == []


async def test_well_known_file(handles, site, did):
    await assert_not_found(handles, HANDLE, "does not point to a DID")
    site.answer = lambda _: web.Response(text=did + "\n")
    assert await handles.resolve(HANDLE) == did
    assert site.requests[-1].path == "/.well-known/atproto-did"


class Guarded(Outbound):
    """Only the request for HANDLE's own file may reach the loopback server."""

    def __init__(self, address):
        super().__init__(allow_private=False)
        self._address = address

    async def request(self, method, url, **options):
        if url == f"https://{HANDLE}/.well-known/atproto-did":
            return await super().request(method, self._address, trusted=True, **options)
        return await super().request(method, url, **options)


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
async def test_the_well_known_file_may_redirect(handles, site, did, status):
    moved = {"/.well-known/atproto-did": f"https://{HANDLE}/www/", "/www/": "did.txt"}
    site.answer = lambda request: (
        web.Response(status=status, headers={"Location": moved[request.path]})
        if request.path in moved
        else web.Response(text=did)
    )
    assert await handles.resolve(HANDLE) == did
    assert site.requests[-1].path == "/www/did.txt"


async def test_redirects_come_to_an_end(handles, site):
    site.answer = lambda _: web.Response(status=302, headers={"Location": "/again"})
    await assert_not_found(handles, HANDLE, "redirects more than 5 times")
    assert len(site.requests) == 6


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("https://127.0.0.1:{}/", "not a public address"),
        ("http://127.0.0.1:{}/", "HTTPS"),
        ("https://[::1:{}/", "malformed address"),
    ],
)
async def test_a_redirect_must_pass_the_same_guards(names, site, resolver, location, cause):
    site.answer = lambda _: web.Response(status=302, headers={"Location": location.format(site.port)})
    outbound = Guarded(site.address)
    handles = HandleResolver(outbound, resolver, service_url=None, dns_resolver=names.client)
    await assert_not_found(handles, HANDLE, cause)
    await outbound.close()
    assert len(site.requests) == 1


async def test_conflicting_dns_records_count_for_nothing(handles, names, directory, key, did):
    names.texts = [f'"did={did}"', f'"did={directory.register(key, handle=HANDLE)}"']
    await assert_not_found(handles, HANDLE, "does not point to a DID")


async def test_the_document_must_claim_the_handle(handles, names, directory, key):
    did = directory.register(key, handle="other.test")
    names.texts = [f'"did={did}"']
    await assert_not_found(handles, HANDLE, "does not claim it")


async def test_a_new_handle_works_at_once(handles, names, resolver, directory, key):
    did = directory.register(key, handle="old.test")
    await resolver.resolve(did)
    directory.register(key, did=did, handle=HANDLE)
    names.texts = [f'"did={did}"']
    assert await handles.resolve(HANDLE) == did


@pytest.mark.parametrize(
    "handle", ["", "user", "user.test/path", "127.0.0.1", "printer.local", "handle.invalid"]
)
async def test_what_cannot_be_a_handle_is_not_looked_up(handles, names, site, handle):
    await assert_not_found(handles, handle, r"not a handle|reserved")
    assert (names.queries, site.requests) == (0, [])


async def test_a_service_replaces_dns(guarded, resolver, names, site, did):
    handles = HandleResolver(guarded, resolver, service_url=site.address, dns_resolver=names.client)
    site.answer = lambda _: web.json_response({"did": did})
    assert await handles.resolve(HANDLE) == did
    await assert_not_found(handles, "other.test", "does not claim it")
    site.answer = lambda _: web.Response(status=400)
    await assert_not_found(handles, HANDLE, "does not point to a DID")
    site.answer = lambda _: web.Response(status=503)
    with pytest.raises(Unavailable):
        await handles.resolve(HANDLE)
    assert names.queries == 0


async def test_against_the_reference_pds(outbound, reference_pds, clock):
    account = await reference_pds.create_account()
    resolver = DidResolver(outbound, reference_pds.plc_url, clock)
    handles = HandleResolver(outbound, resolver, service_url=reference_pds.url)
    assert await handles.resolve(account.handle) == account.did
    assert (await resolver.resolve(account.did)).pds_url == reference_pds.url
    await assert_not_found(handles, "nobody.test", "does not point to a DID")
