"""Runs other people's programs, with none of this user's settings, logins or proxies."""

import asyncio
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass

from tests.support.needs import ROOT, program

_TOOLS = ROOT / ".tools"
UNPACKED = _TOOLS / "debian"
_SEARCHED = os.pathsep.join(map(str, (_TOOLS / "bin", UNPACKED / "usr/bin", UNPACKED / "usr/sbin")))
_PATIENCE_SECONDS = 300


def installed(name):
    """What the scripts have put in .tools comes before PATH, so that a client matches its daemon."""
    return shutil.which(name, path=_SEARCHED) or program(name)


def environment(home, **variables):
    libraries = [*UNPACKED.glob("lib/*-linux-*"), *UNPACKED.glob("usr/lib/*-linux-*")]
    return {
        "PATH": _SEARCHED + os.pathsep + os.environ["PATH"],
        "LD_LIBRARY_PATH": os.pathsep.join(map(str, libraries)),
        "HOME": str(home),
        "TMPDIR": str(home),
    } | {name: str(value) for name, value in variables.items()}


@dataclass(frozen=True)
class Finished:
    status: int
    stdout: str
    stderr: str


class Program:
    """A command with a home folder of its own. It runs beside the event loop, which serves the stand-ins."""

    def __init__(self, name, home, *options, **variables):
        self._command = [installed(name), *options]
        self._environment = environment(home, **variables)
        self.home = home
        home.mkdir(parents=True, exist_ok=True)

    async def __call__(self, *arguments, stdin=""):
        """What it printed. It must succeed."""
        finished = await self.run(*arguments, stdin=stdin)
        assert finished.status == 0, finished.stdout + finished.stderr
        return finished.stdout

    async def refused(self, *arguments, stdin=""):
        """What it complained of. It must fail."""
        finished = await self.run(*arguments, stdin=stdin)
        assert finished.status != 0, finished.stdout
        return finished.stderr

    async def run(self, *arguments, stdin=""):
        finished = await asyncio.to_thread(
            subprocess.run,
            list(map(str, (*self._command, *arguments))),
            input=stdin,
            capture_output=True,
            text=True,
            cwd=self.home,
            env=self._environment,
            timeout=_PATIENCE_SECONDS,
        )
        return Finished(finished.returncode, finished.stdout, finished.stderr)


@contextmanager
def serving(name, home, address, *arguments):
    """Runs a daemon for the block, which starts once it listens on `address`: a port, or a socket's path."""
    command, log = [installed(name), *map(str, arguments)], home / f"{name}.log"
    with log.open("ab") as output:
        process = subprocess.Popen(command, cwd=home, env=environment(home), stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not is_listening(address):
            starting = process.poll() is None and time.monotonic() < deadline
            assert starting, f"{name} did not start:\n{log.read_text()[-3000:]}"
            time.sleep(0.02)
        yield
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def is_listening(address):
    is_port = isinstance(address, int)
    with socket.socket(socket.AF_INET if is_port else socket.AF_UNIX) as probe:
        return probe.connect_ex(("127.0.0.1", address) if is_port else str(address)) == 0
