"""The `hold` command, against a hold in the test's own event loop."""

import asyncio

from tests.cli.conftest import Shell


class Terminal:
    """The operator's. Commands run in a thread, so that the hold can answer them."""

    def __init__(self, hold):
        self._shell = Shell(
            HOLD_DATA_DIR=hold.settings.data_dir, HOLD_PUBLIC_URL=hold.settings.server.url, COLUMNS=200
        )

    async def json(self, *arguments):
        return await asyncio.to_thread(self._shell.json, *arguments)

    async def lines(self, *arguments, status=0):
        result = await asyncio.to_thread(self._shell.run, *arguments, status=status)
        return [" ".join(line.split()) for line in result.output.splitlines()]

    async def error(self, *arguments, status=1):
        return (await self.lines(*arguments, status=status))[-1]
