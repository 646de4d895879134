from aiohttp import web
from aiohttp.test_utils import TestServer


class LoopbackServer:
    """Serves `self.app` at `self.url` for the length of an `async with` block."""

    def __init__(self):
        self.app = web.Application()

    async def __aenter__(self):
        self._server = TestServer(self.app, host="127.0.0.1")
        await self._server.start_server()
        self.url = f"http://127.0.0.1:{self._server.port}"
        return self

    async def __aexit__(self, *_):
        await self._server.close()
