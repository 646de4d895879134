import asyncio

import pytest
from aiohttp import web

from hold.protocol.identity.document import DidDocument, did_document
from hold.protocol.identity.resolver import (
    DOCUMENT_LIFETIME,
    FAILURE_LIFETIME,
    MAX_DOCUMENT_BYTES,
    REFRESH_INTERVAL,
    DidResolver,
    ResolutionError,
)
from hold.protocol.repo.keys import PrivateKey

UNKNOWN = "did:plc:" + "a" * 24


async def failure(resolver, did, **options):
    with pytest.raises(ResolutionError) as caught:
        await resolver.resolve(did, **options)
    return caught.value


async def test_a_document_is_cached_until_it_expires(resolver, directory, key, clock):
    did = directory.register(key, pds="https://pds.test/", handle="User.test")
    assert await resolver.resolve(did) == DidDocument(
        did, key.public, (key.public,), "https://pds.test", "user.test"
    )
    for step, lookups in ((DOCUMENT_LIFETIME - 1, 1), (1, 2)):
        clock.advance(step)
        await resolver.resolve(did)
        assert len(directory.lookups) == lookups


async def test_concurrent_lookups_share_a_request_that_outlives_its_starter(resolver, directory, key):
    did = directory.register(key)
    first, *others = [asyncio.create_task(resolver.resolve(did)) for _ in range(20)]
    await asyncio.sleep(0)
    first.cancel()
    assert {document.did for document in await asyncio.gather(*others)} == {did}
    assert directory.lookups == [did]


async def test_a_failure_is_remembered_briefly(resolver, directory, key, clock):
    assert not (await failure(resolver, UNKNOWN)).temporary
    directory.register(key, did=UNKNOWN)
    await failure(resolver, UNKNOWN)
    clock.advance(FAILURE_LIFETIME)
    assert (await resolver.resolve(UNKNOWN)).signing_key == key.public


async def test_only_the_first_refresh_in_an_interval_goes_through(resolver, directory, key, clock):
    did = directory.register(PrivateKey.generate())
    await resolver.resolve(did)
    directory.register(key, did=did)
    for _ in range(3):
        assert (await resolver.resolve(did, fresh=True)).signing_key == key.public
    assert len(directory.lookups) == 2
    clock.advance(REFRESH_INTERVAL)
    await resolver.resolve(did, fresh=True)
    assert len(directory.lookups) == 3


async def test_an_outage_keeps_a_document_and_a_deletion_drops_it(resolver, directory, key, clock):
    did = directory.register(key)
    document = await resolver.resolve(did)
    directory.down = True
    assert (await failure(resolver, did, fresh=True)).temporary
    assert await resolver.resolve(did) is document
    directory.down = False
    del directory.documents[did]
    clock.advance(REFRESH_INTERVAL)
    await failure(resolver, did, fresh=True)
    assert not (await failure(resolver, did)).temporary


async def test_did_key_needs_no_lookup(resolver, key):
    document = await resolver.resolve(key.public.did_key, before_lookup=pytest.fail)
    assert document.signing_key == key.public


@pytest.mark.parametrize(
    "did",
    [
        "",
        "did:key:zBad",
        "did:plc:short",
        f"{UNKNOWN}/log",
        "did:other:x",
        "did:web:localhost:path",
        "did:web:localhost%2Fx",
    ],
)
async def test_a_malformed_did_needs_no_lookup(resolver, did):
    assert not (await failure(resolver, did, before_lookup=pytest.fail)).temporary


async def test_did_web_on_localhost_needs_allow_private(resolver, guarded, directory, site, key, clock):
    did = f"did:web:localhost%3A{site.port}"
    site.answer = lambda _: web.json_response(did_document(did, site.address, key.public))
    assert (await resolver.resolve(did)).signing_key == key.public
    strict = DidResolver(guarded, directory.url, clock)
    assert "not a public address" in str(await failure(strict, did))
    assert [request.path for request in site.requests] == ["/.well-known/did.json"]
    assert (await strict.resolve(directory.register(key))).signing_key == key.public


@pytest.mark.parametrize(
    ("status", "body", "cause", "temporary"),
    [
        (200, '{"id": "did:web:other.test"}', "id is not", False),
        (200, "[]", "id is not", False),
        (200, "<html>", "not JSON", False),
        pytest.param(200, " " * (MAX_DOCUMENT_BYTES + 1), "more than", False, id="oversized"),
        (301, "", "301", False),
        (410, "", "no document", False),
        (429, "", "429", True),
        (502, "", "502", True),
    ],
)
async def test_bad_did_web_answers(resolver, site, status, body, cause, temporary):
    site.answer = lambda _: web.Response(status=status, text=body)
    error = await failure(resolver, f"did:web:localhost%3A{site.port}")
    assert cause in str(error)
    assert error.temporary == temporary
