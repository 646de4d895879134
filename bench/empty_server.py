"""An aiohttp handler that does nothing, on the port given: the most that any route could reach."""

import sys

import uvloop
from aiohttp import web


async def _answer(request: web.Request) -> web.Response:
    return web.Response()


if __name__ == "__main__":
    application = web.Application()
    application.router.add_get("/", _answer)
    loop = uvloop.new_event_loop()
    web.run_app(application, host="127.0.0.1", port=int(sys.argv[1]), access_log=None, loop=loop)
