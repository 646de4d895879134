"""Finding out whether a proxy at the public URL limits the size of a request."""

import asyncio
from collections.abc import AsyncIterator

import aiohttp
from yarl import URL

from hold.backends.blob_stores.connect import make_signer
from hold.backends.blob_stores.signed_urls import BODY_PROBE
from hold.base.clock import Clock
from hold.base.quantities import GB, MB, Size
from hold.base.units import format_size
from hold.ops.diagnosis import Diagnosis, failed, passed, warned
from hold.protocol.repo.keys import PrivateKey
from hold.settings import Settings

_NAME = "request size"
_A_MANIFEST = 4 * MB
_A_PART = 20 * MB
_A_LAYER = 5 * GB
_TOO_LARGE = 413
_SECONDS = 60
_ANNOUNCING_SECONDS = 3
_FIX = "Lift the proxy's limit: `client_max_body_size 0;` for nginx, and no `request_body` limit for Caddy."


async def try_request_size(settings: Settings, clock: Clock, key: PrivateKey) -> Diagnosis:
    """Call it only if the hold answers at its public URL."""
    url = URL(make_signer(settings, key, clock).sign("PUT", BODY_PROBE), encoded=True)
    size = _A_PART if settings.registry.enabled or settings.storage.takes_parts_itself else _A_MANIFEST
    async with aiohttp.ClientSession() as session:
        try:
            status = await _send(session, url, size)
        except (aiohttp.ClientError, TimeoutError):
            return failed(_NAME, f"a request of {format_size(size)} was cut off on its way to the hold", _FIX)
        if status == _TOO_LARGE:
            return failed(_NAME, f"a proxy refuses a request of {format_size(size)}, so pushes fail", _FIX)
        if status != 200:
            fix = (
                "Make the proxy pass /uploads to the hold unchanged, and restart the hold if it was upgraded."
            )
            return warned(_NAME, f"a trial request was answered with {status}", fix)
        if settings.registry.enabled and await _is_refused_unsent(session, url, _A_LAYER):
            message = (
                f"a proxy refuses a request of {format_size(_A_LAYER)}, and Docker sends each layer in one"
            )
            return warned(_NAME, message, _FIX)
    return passed(_NAME, f"a request of {format_size(size)} reaches the hold")


async def _send(session: aiohttp.ClientSession, url: URL, size: Size) -> int:
    async def zeros() -> AsyncIterator[bytes]:
        for _ in range(size // MB):
            yield bytes(MB)

    headers = {"Content-Length": str(size)}
    if await _is_refused_unsent(session, url, size):
        return _TOO_LARGE
    async with asyncio.timeout(_SECONDS), session.put(url, data=zeros(), headers=headers) as response:
        return response.status


async def _is_refused_unsent(session: aiohttp.ClientSession, url: URL, size: Size) -> bool:
    """Announce a body, and hang up when asked for it. nginx judges a request by its announced length."""
    patience = asyncio.timeout(_ANNOUNCING_SECONDS)

    async def hang_up() -> AsyncIterator[bytes]:
        patience.reschedule(0)
        await asyncio.Event().wait()
        yield b""

    headers = {"Content-Length": str(size)}
    try:
        async with patience, session.put(url, data=hang_up(), headers=headers, expect100=True) as response:
            return response.status == _TOO_LARGE
    except (aiohttp.ClientError, TimeoutError):
        return False
