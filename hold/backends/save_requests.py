"""Asking another process to save its batches now, so that a report or a backup has all that was counted.

Replicas ask each other through PostgreSQL. SQLite cannot wake another process, so there a command leaves a file beside
the database, which the server removes once it has saved. No request is waited for long.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from hold.backends.batches import Batches
from hold.backends.db.base import Database, Tx
from hold.backends.db.facts import read_fact, write_fact
from hold.backends.db.optional import write_if_possible
from hold.backends.scheduler import logging_faults

PATIENCE_SECONDS = 2

_CHANNEL = "batches"
_LATEST_REQUEST = "batch_requests"
_ANSWER_POLL_SECONDS = 0.01
_FILE_POLL_SECONDS = 0.2
_SAVING = "saving the counts of downloads and pulls for another process"


async def ask_replicas(db: Database, count_running: Callable[[Tx], Awaitable[int]]) -> bool:
    """Returns whether all the running replicas have saved. If this process is one of them, it answers too."""

    async def ask() -> tuple[int, int]:
        async with db.write() as tx:
            request = int(await read_fact(tx, _LATEST_REQUEST) or 0) + 1
            await write_fact(tx, _LATEST_REQUEST, str(request))
            tx.announce(_CHANNEL)
            return request, await count_running(tx)

    asked = await write_if_possible(
        ask(), "replicas were not asked for their latest counts", PATIENCE_SECONDS
    )
    if asked is None:
        return False
    request, replicas = asked

    async def all_have_answered() -> bool:
        return bool(
            await db.value("SELECT COUNT(*) FROM saved_batches WHERE answered >= $1", request) >= replicas
        )

    return await _soon(all_have_answered)


async def answer_replicas(db: Database, batches: Batches) -> None:
    requested = db.listen(_CHANNEL)
    while await requested.wait():
        requested.clear()
        with logging_faults(_SAVING):
            await batches.save_in_answer_to(int(await read_fact(db, _LATEST_REQUEST) or 0))


async def ask_sqlite_server(database: Path) -> bool:
    """Returns whether the server has saved."""
    request = _request_file(database)

    async def is_answered() -> bool:
        return not request.exists()

    with suppress(OSError):  # A backup is all the more needed when the disk is full or read-only.
        request.touch()
        try:
            return await _soon(is_answered)
        finally:
            request.unlink(missing_ok=True)
    return False


async def answer_commands(database: Path, batches: Batches) -> None:
    request = _request_file(database)
    while True:
        await asyncio.sleep(_FILE_POLL_SECONDS)
        with logging_faults(_SAVING):
            if request.exists():
                await batches.save()
                request.unlink(missing_ok=True)


def _request_file(database: Path) -> Path:
    return Path(f"{database.resolve()}.save")


async def _soon(condition: Callable[[], Awaitable[bool]]) -> bool:
    loop = asyncio.get_running_loop()
    deadline = loop.time() + PATIENCE_SECONDS
    while not await condition():
        if loop.time() >= deadline:
            return False
        await asyncio.sleep(_ANSWER_POLL_SECONDS)
    return True
