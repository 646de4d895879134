"""The `hold` command, against a hold in the test's own event loop."""

import asyncio
import json
import os
import subprocess
import sys

from click.testing import CliRunner

from hold.cli import main

COMMAND = [sys.executable, "-m", "hold"]


class Shell:
    """Runs the command with these variables and no other HOLD_ ones."""

    def __init__(self, **variables):
        self.variables = {name: str(value) for name, value in variables.items()}

    def using(self, **variables):
        return Shell(**self.variables | variables)

    def run(self, *arguments, status=0, input=None):
        env = {name: None for name in os.environ if name.startswith("HOLD_")} | self.variables
        result = CliRunner().invoke(main, list(map(str, arguments)), input, env, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def json(self, *arguments, **options):
        return json.loads(self.run(*arguments, "--json", **options).stdout)

    def error(self, *arguments):
        [line] = self.run(*arguments, status=1).stderr.splitlines()
        return line

    def start(self, *arguments, **options):
        """As a process of its own."""
        env = {"PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true"} | self.variables
        return subprocess.Popen([*COMMAND, *map(str, arguments)], env=env, **options)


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
