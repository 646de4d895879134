"""The loop of a queue that one replica at a time works through."""

from collections.abc import Awaitable, Callable

from hold.backends.db.base import Database
from hold.backends.scheduler import logging_faults, sleep_or_wake
from hold.base.clock import SECOND, Clock

POLL = 5 * SECOND


async def keep_working(db: Database, clock: Clock, channel: str, work: Callable[[], Awaitable[None]]) -> None:
    """Run `work` under the channel's lock: at the start, after each announcement, and every POLL."""
    woken = db.listen(channel)
    while True:
        woken.clear()
        next_poll = clock.now() + POLL
        with logging_faults(channel):
            async with db.exclusive(channel) as mine:
                if mine:
                    await work()
        await sleep_or_wake(clock, next_poll, woken)
