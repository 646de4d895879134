import asyncio
from contextlib import suppress
from urllib.parse import parse_qs, quote, urlsplit

from tests.support.callers import Caller, Refused


def via(replica, caller):
    """The same caller, sent to another replica."""
    return Caller(replica, caller.key, caller.did)


async def outcomes(calls):
    """Each call's error name, or None."""

    async def outcome(call):
        try:
            await call
        except Refused as refused:
            return refused.error
        return None

    return await asyncio.gather(*map(outcome, calls))


async def end_session(postgres, replica):
    """As the server does to a replica that has gone silent: all its named locks are freed."""
    await postgres.execute(f"SELECT pg_terminate_backend({replica.app.db._session.get_server_pid()}, 10000)")


class Link:
    """A Unix socket in front of PostgreSQL's. While `open` is clear, it passes nothing on and closes nothing."""

    def __init__(self, url, folder):
        [self._target] = parse_qs(urlsplit(url).query)["host"]
        self._folder, self._pipes = folder, set()
        self.url = url.replace(self._target, quote(str(folder)))
        self.open = asyncio.Event()
        self.open.set()

    async def __aenter__(self):
        self._server = await asyncio.start_unix_server(self._join, f"{self._folder}/.s.PGSQL.5432")
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for pipe in self._pipes:
            pipe.cancel()
        await asyncio.gather(*self._pipes, return_exceptions=True)

    async def _join(self, reader, writer):
        far_reader, far_writer = await asyncio.open_unix_connection(f"{self._target}/.s.PGSQL.5432")
        self._pipes |= {
            asyncio.create_task(self._pipe(*ends)) for ends in ((reader, far_writer), (far_reader, writer))
        }

    async def _pipe(self, reader, writer):
        try:
            with suppress(ConnectionError):
                while (data := await reader.read(65536), await self.open.wait())[0]:
                    writer.write(data)
        finally:
            writer.close()
