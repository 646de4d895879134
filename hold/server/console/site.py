"""Every route of the console."""

from functools import partial

from aiohttp import web

from hold.server.console import (
    access_tokens,
    account,
    alerts,
    all_images,
    billing,
    crew,
    gc,
    images,
    overrides,
    overview,
    partners,
    passes,
    pools,
    public,
    retention,
    trash,
)
from hold.server.console.pages import answer
from hold.server.console.rendering import STATIC_TYPES, static_file
from hold.server.console.unknown_addresses import guide_browsers
from hold.server.console.visit import Site
from hold.server.services import Services

# `public` is last, because its "no such page" routes match every path under /account/ and /admin/.
_MODULES = (
    account,
    images,
    retention,
    trash,
    access_tokens,
    alerts,
    billing,
    overview,
    all_images,
    crew,
    overrides,
    pools,
    gc,
    passes,
    partners,
    public,
)
PAGES = tuple(page for module in _MODULES for page in module.pages)

_STATIC_HEADERS = {
    "Cache-Control": "public, max-age=31536000, immutable",
    "X-Content-Type-Options": "nosniff",
}


def add_console(application: web.Application, site: Site, services: Services) -> None:
    for page in PAGES:
        handler = partial(answer, site, page.with_services(services))
        application.router.add_get(page.path, handler)
        if page.actions:
            application.router.add_post(page.path, handler)
    for name in STATIC_TYPES:
        application.router.add_get(f"/static/{name}", partial(_static, name))
    application.middlewares.append(guide_browsers(site, PAGES))
    application[gc.RUNS] = set()
    application.on_cleanup.append(gc.stop_runs)


async def _static(name: str, request: web.Request) -> web.Response:
    return web.Response(
        body=static_file(name), content_type=STATIC_TYPES[name], charset="utf-8", headers=_STATIC_HEADERS
    )
