"""Runs a command's coroutine. Ctrl-C and SIGTERM cancel it, so that it can clean up."""

import asyncio
import contextlib
import signal
from collections.abc import Awaitable
from typing import TypeVar

import click

T = TypeVar("T")


def run(work: Awaitable[T]) -> T:
    async def main() -> T:
        task = asyncio.ensure_future(work)
        # Windows has no such handlers, and only the main thread may set one.
        with contextlib.suppress(NotImplementedError, RuntimeError):
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        return await task

    try:
        return asyncio.run(main())
    except asyncio.CancelledError:
        raise click.Abort from None
