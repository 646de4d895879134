"""Sending long answers that are read from one snapshot of the database, as fast as the client takes them."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from contextlib import aclosing, asynccontextmanager

import structlog
from aiohttp import web

from hold.base.clock import SECOND
from hold.base.errors import Unavailable
from hold.base.quantities import MB, Duration
from hold.server.traffic import MAX_EXPORTS, Traffic

log = structlog.get_logger()

Chunks = AsyncGenerator[bytes, None]

_SENT_WHOLE = MB // 4


async def send_export(
    request: web.Request,
    traffic: Traffic,
    stall_timeout: Duration,
    headers: Mapping[str, str],
    chunks: Chunks,
) -> web.StreamResponse:
    response, patience = web.StreamResponse(headers=headers), stall_timeout / SECOND
    async with _export_slot(traffic, patience), aclosing(chunks):
        try:
            async for chunk in chunks:
                await response.prepare(request)
                try:
                    await asyncio.wait_for(response.write(chunk), patience)
                except TimeoutError:  # It would pin a snapshot of the database for ever.
                    raise ConnectionAbortedError("the reader stalled") from None
        except Exception as error:
            if isinstance(error, ConnectionError) or not response.prepared:
                raise
            log.exception("an export broke off", path=request.path)
            raise ConnectionAbortedError("the export broke off") from error
    return response


async def send_whole_or_as_export(
    request: web.Request,
    traffic: Traffic,
    stall_timeout: Duration,
    headers: Mapping[str, str],
    read: Callable[[], Chunks],
) -> web.StreamResponse:
    """A short answer does not queue behind long ones. A long one is read again, so as to queue with no snapshot."""
    body = bytearray()
    async with aclosing(read()) as chunks:
        async for chunk in chunks:
            body += chunk
            if len(body) > _SENT_WHOLE:
                break
        else:
            return web.Response(body=body, headers=headers)
    if request.method == "HEAD":
        return web.StreamResponse(headers=headers)
    return await send_export(request, traffic, stall_timeout, headers, read())


@asynccontextmanager
async def _export_slot(traffic: Traffic, patience: float) -> AsyncIterator[None]:
    turns = traffic.export_slots
    try:
        async with asyncio.timeout(patience):
            await turns.acquire()
    except TimeoutError:
        raise Unavailable("TooManyExports", f"{MAX_EXPORTS} exports are under way: try again") from None
    try:
        yield
    finally:
        turns.release()
