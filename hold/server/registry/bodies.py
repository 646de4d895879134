"""The bodies of requests. A client that stops sending is cut off."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import suppress

from aiohttp import web

from hold.base.clock import SECOND
from hold.base.errors import BadRequest, TooLarge
from hold.base.quantities import NO_BYTES, Size
from hold.images.uploads.sessions import Body
from hold.server.blob_responses import RangeNotSatisfiable
from hold.settings.model import RegistrySettings

_SECONDS_FOR_A_PROXY = 10
# The specification has no unit and no total here, but some clients send them.
_CONTENT_RANGE = re.compile(r"(?:bytes[ =])?([0-9]{1,18})-([0-9]{1,18})(?:/(?:[0-9]{1,18}|\*))?")


def parse_content_range(header: str, length: int | None) -> int:
    """Where the chunk starts."""
    match = _CONTENT_RANGE.fullmatch(header.strip())
    if match is None or int(match[2]) < int(match[1]) - 1:
        raise RangeNotSatisfiable("WrongOffset", f"Content-Range must be like 0-1023, not {header[:60]!r}")
    start, size = int(match[1]), int(match[2]) - int(match[1]) + 1
    if length not in (None, size):
        raise BadRequest("InvalidLength", f"Content-Range has {size} bytes, but Content-Length has {length}")
    return start


def body_of(request: web.Request, settings: RegistrySettings) -> Body:
    length = _length(request)
    # With nothing to place, clients differ on what the header should say.
    header = request.headers.get("Content-Range") if length != 0 else None
    return Body(_chunks(request, settings), length, parse_content_range(header, length) if header else None)


async def read_at_most(request: web.Request, most: int, what: str, settings: RegistrySettings) -> bytes:
    data, too_large = bytearray(), TooLarge("PayloadTooLarge", f"{what} can have at most {most} bytes")
    if (_length(request) or 0) > most:
        raise too_large
    async for chunk in _chunks(request, settings):
        if len(data) + len(chunk) > most:
            raise too_large
        data += chunk
    return bytes(data)


async def let_a_proxy_finish(request: web.Request) -> None:
    """Caddy drops its client if the answer comes while the body is on its way, so the client never learns why."""
    if "X-Forwarded-For" in request.headers:
        with suppress(TimeoutError, ConnectionError, web.RequestPayloadError):
            async with asyncio.timeout(_SECONDS_FOR_A_PROXY):
                while await request.content.readany():
                    pass


def _length(request: web.Request) -> Size | None:
    if not request.body_exists:
        return NO_BYTES
    # aiohttp unpacks an encoded body, whose length then says nothing.
    if request.content_length is None or "Content-Encoding" in request.headers:
        return None
    return Size(request.content_length)


async def _chunks(request: web.Request, settings: RegistrySettings) -> AsyncIterator[bytes]:
    while True:
        try:
            async with asyncio.timeout(settings.stall_timeout / SECOND):
                chunk = await request.content.readany()
        except TimeoutError:
            raise ConnectionAbortedError("the sender stalled") from None
        if not chunk:
            return
        yield chunk
