"""An address that can be moved from one server to another, as a DNS name or a floating IP address is."""

import asyncio
from contextlib import suppress


class Forwarder:
    """New connections to `port` go to the loopback port `target`. Open ones stay where they are.

    `edit` may change what the server sends.
    """

    def __init__(self, target, edit=lambda data: data):
        self.target, self._edit, self._links = target, edit, set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await self.cut()

    async def cut(self):
        """Closes every open connection."""
        links, self._links = self._links, set()
        for link in links:
            link.cancel()
        await asyncio.gather(*links, return_exceptions=True)

    def _accept(self, reader, writer):
        link = asyncio.create_task(self._join(reader, writer))
        link.add_done_callback(lambda _: writer.close())
        self._links.add(link)

    async def _join(self, reader, writer):
        with suppress(ConnectionError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
            await asyncio.gather(_pipe(reader, far_writer, bytes), _pipe(far_reader, writer, self._edit))


async def _pipe(reader, writer, edit):
    try:
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                writer.write(edit(data))
    finally:
        writer.close()
