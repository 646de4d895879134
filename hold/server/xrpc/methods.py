"""Declaring XRPC methods, and turning each into an HTTP route. A method's lexicon decides its verb."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Concatenate

import orjson
from aiohttp import web
from yarl import URL

from hold.base.errors import BadRequest, TooLarge, Unavailable
from hold.base.quantities import MB
from hold.protocol.lexicon import LexiconError, Lexicons
from hold.server.authenticator import Authenticator
from hold.server.responses import CORS, json_response
from hold.server.services import Services
from hold.server.xrpc.call import Call

MAX_BODY_BYTES = 2 * MB

Output = Mapping[str, Any] | web.StreamResponse
Handler = Callable[Concatenate[Call, ...], Awaitable[Output]]
"""A handler takes the call, and then the services that it uses: see `hold.server.services`."""
RouteHandler = Callable[[web.Request], Awaitable[web.StreamResponse]]

# How many parsed query strings each method caches. A client that polls sends the same one every time.
_REMEMBERED_QUERIES = 64
_PREFLIGHT = {
    **CORS,
    "Access-Control-Allow-Methods": "GET, HEAD",
    "Access-Control-Allow-Headers": "Authorization, *",
    "Access-Control-Max-Age": "86400",
}


@dataclass(frozen=True)
class _Method:
    nsid: str
    handler: Handler
    token_first: bool
    extra_verb: str | None


class Methods:
    """One module's methods."""

    def __init__(self, prefix: str = "io.atcr.hold.", lexicons: Lexicons | None = None) -> None:
        self._prefix = prefix
        self._lexicons = lexicons
        self._methods: list[_Method] = []

    def __call__(
        self, name: str, *, token_first: bool = True, also: str | None = None
    ) -> Callable[[Handler], Handler]:
        """With `token_first`, a caller with no valid token is turned away before the input is read."""

        def declare(handler: Handler) -> Handler:
            self._methods.append(_Method(self._prefix + name, handler, token_first, also))
            return handler

        return declare

    def routes(self, authenticator: Authenticator, services: Services) -> list[web.RouteDef]:
        lexicons = self._lexicons or Lexicons.bundled()
        return [
            web.route("*", f"/xrpc/{method.nsid}", _route(authenticator, services, lexicons, method))
            for method in self._methods
        ]


@contextmanager
def failing_as(name: str) -> Iterator[None]:
    """Rename an Unavailable error, for a method that has its own name for an outage. The message is kept."""
    try:
        yield
    except Unavailable as error:
        raise Unavailable(name, error.message, headers=error.headers) from error


def _route(
    authenticator: Authenticator, services: Services, lexicons: Lexicons, method: _Method
) -> RouteHandler:
    nsid, definition = method.nsid, lexicons.definition(method.nsid)
    is_read = definition["type"] != "procedure"
    takes_json = definition.get("input", {}).get("encoding") == "application/json"
    verbs = ("GET", "HEAD") if is_read else ("POST", method.extra_verb)
    handler = services.bind(method.handler)

    @lru_cache(maxsize=_REMEMBERED_QUERIES)
    def parameters(query: str) -> dict[str, Any]:
        return lexicons.parse_params(nsid, URL.build(query_string=query, encoded=True).query.items())

    async def handle(request: web.Request) -> web.StreamResponse:
        if request.method not in verbs:
            if is_read and request.method == "OPTIONS":
                return web.Response(status=204, headers=_PREFLIGHT)
            raise BadRequest("InvalidRequest", f"{nsid} is called with {verbs[0]}, not {request.method}")
        call = Call(authenticator, request, nsid)
        if method.token_first:
            await call.authenticate()
        try:
            if is_read:
                call.input = parameters(request.rel_url.raw_query_string).copy()
            elif takes_json:
                call.input = await _read_json(request)
                lexicons.check_input(nsid, call.input)
        except LexiconError as error:
            raise BadRequest("InvalidRequest", str(error)) from None
        output = await handler(call)
        if isinstance(output, web.StreamResponse):
            return output
        return json_response(output, headers=CORS if is_read else None)

    return handle


async def read_body(request: web.Request) -> bytes:
    try:
        if (request.content_length or 0) <= MAX_BODY_BYTES:
            return await request.read()
    except web.HTTPRequestEntityTooLarge:
        pass
    raise TooLarge("PayloadTooLarge", f"a request body can have at most {MAX_BODY_BYTES} bytes")


async def _read_json(request: web.Request) -> Any:
    body = await read_body(request)
    try:
        return orjson.loads(body) if body else {}
    except orjson.JSONDecodeError as error:
        raise BadRequest("InvalidRequest", f"the body is not valid JSON: {error}") from None
