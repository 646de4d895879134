"""What a browser gets at an address that has no page.

This is a middleware, because a route that matched every path would change the other clients' answers too.
"""

import re
from collections.abc import Awaitable, Iterable
from http import HTTPStatus

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from yarl import URL

from hold.server.console.pages import HEADERS, Page, answer, anyone
from hold.server.console.public import missing
from hold.server.console.visit import Site

_APIS = ("/xrpc/", "/v2/")
_SECTIONS = ("/account/", "/admin/")
_HTML = re.compile(r"(^|,)\s*text/html\s*(?!;\s*q=0(\.0*)?\s*(,|$))(;|,|$)", re.IGNORECASE)
_NOT_FOUND = Page("", anyone, missing)


def guide_browsers(site: Site, pages: Iterable[Page]) -> Middleware:
    known = {page.path for page in pages}

    # It is not a coroutine, so that it costs the APIs' requests next to nothing.
    @web.middleware
    def guide(request: web.Request, handler: Handler) -> Awaitable[web.StreamResponse]:
        path = request.path
        if path.startswith(_APIS) or path in known or not _HTML.search(request.headers.get("Accept", "")):
            return handler(request)
        if (meant := path.rstrip("/")) in known:
            return _redirect(URL(meant).with_query(request.query))
        # A section's own "no such page" route takes only GET, so there a POST is refused for its method.
        refusal = request.match_info.http_exception
        if refusal is not None and (refusal.status == HTTPStatus.NOT_FOUND or path.startswith(_SECTIONS)):
            return answer(site, _NOT_FOUND, request)
        return handler(request)

    return guide


async def _redirect(url: URL) -> web.Response:
    return web.Response(status=HTTPStatus.PERMANENT_REDIRECT, headers={**HEADERS, "Location": str(url)})
