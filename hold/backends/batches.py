"""Writes that a request leaves behind in memory, so that it never waits for the writer. They are saved in batches.

Each batch has a number, which is stored in the transaction that saves it. So when a commit's answer is lost, the next
attempt can tell whether the batch arrived.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import structlog

from hold.backends.db.base import Database, Sql, Tx
from hold.backends.scheduler import logging_faults, sleep_or_wake
from hold.base.clock import DAY, SECOND, Clock
from hold.base.errors import Unavailable
from hold.base.quantities import Instant

log = structlog.get_logger()

K = TypeVar("K", bound=Hashable)

SAVED_WITHIN = 2 * SECOND

_BATCH = 100
_MOST_NOTES = 200_000
_MOST_URGENT_NOTES = 20_000
_NUMBERS_KEPT_FOR = 30 * DAY


@dataclass(slots=True)
class Note:
    """All that has been noted under one key."""

    amount: int
    at: Instant
    """When it was last added to."""
    batch: int | None = None


Write = Callable[[Tx, K, Note], Awaitable[object]]
"""Saves one note. It may be called again after a rollback, and must allow for whatever has changed since the note."""

_Notes = dict[tuple[Write[Any], Hashable], Note]


class Batches:
    def __init__(self, db: Database, clock: Clock) -> None:
        self.dropped = 0
        """How many notes there was no room for, or that could not be saved."""
        self._db = db
        self._clock = clock
        self._process = secrets.token_hex(8)
        self._open: _Notes = {}
        self._batch: _Notes = {}
        """Taken from `_open`, and not yet known to be saved."""
        self._number = 0
        self._has_notes = asyncio.Event()
        self._is_urgent = asyncio.Event()
        self._saving = asyncio.Lock()
        self._attempts: dict[asyncio.Task[None], float] = {}
        """The saves that requests began, and when."""

    @property
    def unsaved(self) -> int:
        return len(self._open) + len(self._batch)

    def note(self, write: Write[K], key: K, amount: int = 1, *, urgent: bool = False) -> None:
        """Notes with the same `write` and `key` are added up. An urgent one is saved as soon as the writer is free."""
        if known := self._open.get((write, key)):
            known.amount += amount
            known.at = self._clock.now()
        elif len(self._open) < (_MOST_URGENT_NOTES if urgent else _MOST_NOTES):
            self._open[write, key] = Note(amount, self._clock.now())
        else:
            if self.dropped % _MOST_URGENT_NOTES == 0:
                log.error("too much waits for the database, so some downloads and pulls go unrecorded")
            self.dropped += 1
        self._has_notes.set()
        if urgent:
            self._is_urgent.set()

    async def total(self, sql: Sql, write: Write[K], key: K, query: str, *args: Any) -> int:
        """The one number that `query` selects, plus whatever has been noted under `key` and is not in it yet."""
        notes = [each[write, key] for each in (self._batch, self._open) if (write, key) in each]
        if not notes:
            return await sql.value(query, *args) or 0
        [(stored, saved)] = await sql.all(
            f"SELECT ({query}), (SELECT number FROM saved_batches WHERE process = ${len(args) + 1})",
            *args,
            self._process,
        )
        missing = (note.amount for note in notes if note.batch is None or note.batch > (saved or 0))
        return int(stored or 0) + sum(missing)

    async def run(self) -> None:
        while True:
            await self._has_notes.wait()
            if not self._is_urgent.is_set():
                await sleep_or_wake(self._clock, self._clock.now() + SAVED_WITHIN, self._is_urgent)
            self._is_urgent.clear()
            await self._save_or_log()

    async def save(self) -> None:
        """Save all that has been noted so far. If it raises, the rest stays for the next call."""
        async with self._saving:
            left = len(self._open)
            while self._batch or (left > 0 and self._open):
                if not self._batch:
                    self._number += 1
                    self._batch = {key: self._open.pop(key) for key in list(islice(self._open, _BATCH))}
                    left -= len(self._batch)
                    for note in self._batch.values():
                        note.batch = self._number
                await self._save_batch()
            if not self._open:
                self._has_notes.clear()

    async def save_within(self, seconds: float) -> None:
        """Like `save`, but a failure is only logged, and a slow save goes on by itself.

        The time runs from the start of the oldest such save, so a writer that hangs delays only the first few callers.
        """
        if not self.unsaved:
            return
        loop = asyncio.get_running_loop()
        left = next(iter(self._attempts.values()), loop.time()) + seconds - loop.time()
        if left > 0:
            task = asyncio.create_task(self._save_or_log())
            self._attempts[task] = loop.time()
            task.add_done_callback(self._attempts.pop)
            await asyncio.wait([task], timeout=left)

    async def close(self, seconds: float) -> None:
        """The last save, once no request is left."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._save_or_log()
        for task in self._attempts:
            task.cancel()
        await asyncio.gather(*self._attempts, return_exceptions=True)
        if self.unsaved:
            log.error("the latest counts of downloads and pulls could not be saved", counts=self.unsaved)

    async def save_in_answer_to(self, request: int) -> None:
        await self.save()
        async with self._db.write(join_unfinished=True) as tx:
            await self._mark(tx, answered=request)

    async def prune(self) -> None:
        async with self._db.write() as tx:
            await tx.run(
                "DELETE FROM saved_batches WHERE saved_at < $1", self._clock.now() - _NUMBERS_KEPT_FOR
            )

    async def _save_or_log(self) -> None:
        with logging_faults("saving the counts of downloads and pulls"):
            await self.save()

    async def _save_batch(self) -> None:
        faulty = None
        try:
            async with self._db.write() as tx:
                saved = await tx.value("SELECT number FROM saved_batches WHERE process = $1", self._process)
                if (saved or 0) < self._number:
                    for (write, key), note in self._batch.items():
                        faulty = write, key
                        await write(tx, key, note)
                    faulty = None
                    await self._mark(tx, number=self._number)
            self._batch = {}
        except Unavailable:
            raise
        except Exception:
            if faulty is None:
                raise
            # It would fail in the same way every time, and hold up all the others.
            log.exception("a record of a download or a pull cannot be saved, and is dropped")
            del self._batch[faulty]
            self.dropped += 1

    async def _mark(self, tx: Tx, *, number: int = 0, answered: int = 0) -> None:
        await tx.run(
            """INSERT INTO saved_batches AS b (process, number, answered, saved_at) VALUES ($1, $2, $3, $4)
               ON CONFLICT (process) DO UPDATE
               SET number = GREATEST(b.number, $2), answered = GREATEST(b.answered, $3), saved_at = $4""",
            *(self._process, number, answered, self._clock.now()),
        )
