"""The event log behind the firehose.

Every subscriber reads the log by `seq`, so the same code serves a replay of old events and the live stream.
"""

import asyncio
from bisect import bisect_right
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from operator import itemgetter

import structlog

from hold.backends.db.base import Database, Row, Tx
from hold.base.clock import Clock
from hold.base.errors import BadRequest, Unavailable
from hold.base.quantities import MB, Instant
from hold.protocol.repo.frames import info_frame
from hold.records.pds.head import read_head
from hold.settings.model import FirehoseSettings

log = structlog.get_logger()

_CHANNEL = "events"
_PAGE = 32
_TAIL_BYTES = 8 * MB
_PRUNE_PAGE = 500
_POLL_SECONDS = 1.0


async def append_event(tx: Tx, seq: int, at: Instant, frame: bytes) -> None:
    await tx.run("INSERT INTO repo_events (seq, at, frame) VALUES ($1, $2, $3)", seq, at, frame)
    tx.announce(_CHANNEL)


class _Position:
    def __init__(self, seq: int) -> None:
        self.seq = seq


class EventLog:
    def __init__(self, db: Database, clock: Clock, settings: FirehoseSettings) -> None:
        self._db = db
        self._clock = clock
        self._settings = settings
        self._announced = db.listen(_CHANNEL)
        self._positions: set[_Position] = set()
        # The tail is every event after `_tail_start`. It is kept in memory, so one read serves all subscribers.
        self._tail: list[Row] = []
        self._tail_start: int | None = None
        self._tail_bytes = 0
        self._grown = asyncio.Event()

    @property
    def subscribers(self) -> int:
        return len(self._positions)

    @property
    def cursors(self) -> list[int]:
        """How far each subscriber has read."""
        return [position.seq for position in self._positions]

    def require_room(self) -> None:
        """Raise Unavailable if there is no room for one more subscriber."""
        most = self._settings.max_subscribers
        if self.subscribers >= most:
            raise Unavailable("TooManySubscribers", f"this server takes {most} subscribers")

    async def follow(self, cursor: int | None) -> AsyncGenerator[Sequence[bytes], None]:
        """Yield batches of frames for ever.

        The first batch may be empty. It comes as soon as the subscriber's starting position is fixed.
        """
        head = await read_head(self._db)
        if cursor is not None and cursor > head.seq:
            raise BadRequest("FutureCursor", f"the cursor is past the latest event, {head.seq}")
        position = _Position(head.seq if cursor is None else max(cursor, head.pruned_seq))
        outdated = cursor is not None and 0 < cursor < head.pruned_seq
        self._positions.add(position)
        self._announced.set()
        try:
            yield [info_frame("OutdatedCursor", "older events have left the window")] if outdated else []
            while True:
                grown = self._grown
                if events := await self._after(position.seq):
                    yield [frame for _, frame in events]
                    position.seq = events[-1][0]
                    await asyncio.sleep(0)  # a long replay must not stall other requests
                else:
                    await grown.wait()
        finally:
            self._positions.remove(position)

    async def run(self) -> None:
        """Read new events into the tail while anyone is subscribed. It polls too, as an announcement can be lost."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._announced.wait()
            self._announced.clear()
            if not self._positions:
                self._tail, self._tail_start, self._tail_bytes = [], None, 0
                continue
            try:
                await self._extend_tail()
            except Unavailable as error:
                log.warning("the firehose is waiting for the database", cause=error.message)
            except Exception:
                log.exception("the firehose could not read new events")

    async def prune(self) -> None:
        """Drop the events that have left the retention window."""
        cutoff = self._clock.now() - self._settings.retention
        while True:
            async with self._db.write() as tx:
                oldest = await tx.all("SELECT seq, at FROM repo_events ORDER BY seq LIMIT $1", _PRUNE_PAGE)
                expired = next((index for index, (_, at) in enumerate(oldest) if at >= cutoff), len(oldest))
                if not expired:
                    return
                await tx.run("DELETE FROM repo_events WHERE seq <= $1", oldest[expired - 1][0])
                await tx.run("UPDATE repo_head SET pruned_seq = $1", oldest[expired - 1][0])

    async def _stored_after(self, seq: int) -> Sequence[Row]:
        return await self._db.all(
            "SELECT seq, frame FROM repo_events WHERE seq > $1 ORDER BY seq LIMIT $2", seq, _PAGE
        )

    async def _after(self, seq: int) -> Sequence[Row]:
        if self._tail_start is not None and seq >= self._tail_start:
            start = bisect_right(self._tail, seq, key=itemgetter(0))
            return self._tail[start : start + _PAGE]
        events = await self._stored_after(seq)
        if not (events and events[0][0] == seq + 1) and (await read_head(self._db)).pruned_seq > seq:
            raise BadRequest("ConsumerTooSlow", "events left the window before they were read")
        return events

    async def _extend_tail(self) -> None:
        if self._tail_start is None:
            self._tail_start = (await read_head(self._db)).seq
            self._wake_subscribers()
        while events := await self._stored_after(
            last := self._tail[-1][0] if self._tail else self._tail_start
        ):
            if events[0][0] != last + 1:
                self._tail, self._tail_start, self._tail_bytes = [], events[0][0] - 1, 0
            self._tail.extend(events)
            self._tail_bytes += sum(len(frame) for _, frame in events)
            while self._tail_bytes > _TAIL_BYTES:
                self._tail_start, frame = self._tail.pop(0)
                self._tail_bytes -= len(frame)
            self._wake_subscribers()
            await asyncio.sleep(0)

    def _wake_subscribers(self) -> None:
        self._grown.set()
        self._grown = asyncio.Event()
