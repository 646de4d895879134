"""What every request passes through: errors become JSON, and requests are counted so that a stop can wait."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from hold.backends.scheduler import logging_faults
from hold.base.errors import BadRequest, HoldError, NotFound, Unavailable, UnknownMethod
from hold.server.responses import CORS, encodable, json_response

log = structlog.get_logger()

Observer = Callable[[web.Request, int, float], None]
"""Called after each request with the request, the response's status and the seconds that it took."""

MAX_EXPORTS = 3
"""The most long exports at once. Each keeps a database connection until its client has read everything,
and other requests need connections too."""

_CLIENT_WENT_AWAY = 499
_DRAIN_POLL_SECONDS = 0.02


class Traffic:
    def __init__(self, observers: Sequence[Observer], advise: Callable[[HoldError], Awaitable[None]]) -> None:
        """`advise` may add to an error what its caller can do about it."""
        self._advise = advise
        self.closing = asyncio.Event()
        self._observers = observers
        self.export_slots = asyncio.Semaphore(MAX_EXPORTS)
        self._in_flight = 0

    @web.middleware
    async def handle(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._in_flight += 1
        started = time.perf_counter()
        try:
            response = await handler(request)
        except Exception as error:
            if isinstance(error, HoldError):
                with logging_faults("adding advice to an error"):
                    await self._advise(error)
            response = _answer_error(request, error)
            if request.content.exception():
                # The rest of the body cannot be read, so aiohttp must neither try nor keep the connection.
                request.content.feed_eof()
                response.force_close()
        finally:
            self._in_flight -= 1
        if self.closing.is_set():
            response.force_close()
        for observer in self._observers:
            observer(request, response.status, time.perf_counter() - started)
        return response

    async def drain(self, seconds: float) -> None:
        """Wait for the requests under way. aiohttp's own shutdown would stop reading their bodies."""
        self.closing.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._in_flight:
                    await asyncio.sleep(_DRAIN_POLL_SECONDS)


ERROR = web.RequestKey("error", HoldError)
"""The key under which a failed request keeps its error, so that observers can read it."""
ERROR_FORMAT: web.RequestKey[Callable[[HoldError], web.Response]] = web.RequestKey("error format")
"""The key under which a route that is not XRPC leaves the function that makes its error answers."""


def log_request(request: web.Request, status: int, seconds: float) -> None:
    log.debug("request", method=request.method, path=request.path, status=status, ms=round(seconds * 1000, 1))


def _answer_error(request: web.Request, error: Exception) -> web.StreamResponse:
    if isinstance(error, web.HTTPException) and not isinstance(error, web.HTTPNotFound):
        return web.Response(status=error.status, headers=error.headers, body=error.body)
    known = None if isinstance(error, ConnectionError) else _name_error(request, error)
    if known is None or request.writer.output_size:
        # Cut the connection, so that half an answer cannot pass for a whole one.
        if request.transport is not None:
            request.transport.abort()
        return web.Response(status=_CLIENT_WENT_AWAY)
    request[ERROR] = known
    response: web.Response = request.get(ERROR_FORMAT, _xrpc_error)(known)
    response.headers.update({**(CORS if request.method in ("GET", "HEAD") else {}), **known.headers})
    if isinstance(known, Unavailable):
        response.headers.setdefault("Retry-After", "1")
        log.warning("a request must be tried again", path=request.path, error=known.name, cause=known.message)
    return response


def _xrpc_error(error: HoldError) -> web.Response:
    return json_response(
        {"error": error.name, "message": encodable(error.message), **error.fields}, error.status
    )


def _name_error(request: web.Request, error: Exception) -> HoldError:
    if isinstance(error, HoldError):
        return error
    if isinstance(error, web.HTTPNotFound):
        if request.path.startswith("/xrpc/"):
            return UnknownMethod("MethodNotImplemented", f"this hold has no method {request.path[6:200]!r}")
        return NotFound("NotFound", "there is nothing at this address")
    if isinstance(error, web.RequestPayloadError | HttpProcessingError):
        return BadRequest("InvalidRequest", "the body does not match its length or encoding")
    log.error("a request failed", path=request.path, exc_info=error)
    return HoldError("InternalServerError", "the hold could not do this; its log says why")
