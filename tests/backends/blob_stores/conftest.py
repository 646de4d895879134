from contextlib import AsyncExitStack

import aiohttp
import pytest

from hold.backends.blob_stores.disk import DiskStore
from hold.backends.blob_stores.s3 import S3Store
from hold.backends.blob_stores.s3_options import S3Options
from hold.backends.blob_stores.signed_urls import UrlSigner
from tests.support.clock import ManualClock
from tests.support.s3_proxy import S3Proxy


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
def signer(clock):
    return UrlSigner(b"secret", "http://localhost:8080/", clock)


@pytest.fixture
async def disk(tmp_path, signer, clock):
    store = DiskStore(tmp_path / "blobs", signer, clock)
    await store.open()
    return store


@pytest.fixture
def bucket(s3_server):
    return s3_server.new_bucket()


@pytest.fixture
async def proxy(s3_server):
    async with S3Proxy(s3_server) as proxy:
        yield proxy


@pytest.fixture
async def open_s3(s3_server, bucket, proxy, signer, clock):
    async with AsyncExitStack() as stack:

        async def open_store(**changes):
            options = s3_server.options(bucket, **{"endpoint": proxy.endpoint, "backoff": 1} | changes)
            store = S3Store(options, signer, clock)
            await store.open()
            stack.push_async_callback(store.close)
            return store

        yield open_store


@pytest.fixture
async def s3(open_s3):
    return await open_s3()


@pytest.fixture
async def open_rented(signer, clock):
    async with AsyncExitStack() as stack:

        async def open_store(rented, **changes):
            store = S3Store(S3Options(**rented.settings | {"backoff": 1} | changes), signer, clock)
            await store.open()
            stack.push_async_callback(store.close)
            return store

        yield open_store


@pytest.fixture
async def http():
    async with aiohttp.ClientSession() as session:
        yield session
