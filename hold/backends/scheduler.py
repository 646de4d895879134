"""Periodic jobs. The time of each last run is stored, so a restart does not put the next one off."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import structlog

from hold.backends.db.base import Database
from hold.base.clock import MINUTE, SECOND, Clock
from hold.base.errors import Unavailable
from hold.base.quantities import EPOCH, NO_TIME, Duration, Instant

log = structlog.get_logger()

_RETRY = 5 * MINUTE
_RETRY_IN_OUTAGE = 30 * SECOND
_TAKEOVER_POLL = 5 * SECOND


@contextmanager
def logging_faults(work: str) -> Iterator[None]:
    """Wraps one round of a background loop. An error is logged instead of raised, so that the loop goes on."""
    try:
        yield
    except Unavailable as error:
        log.warning("background work must wait", work=work, cause=error.message)
    except Exception:
        log.exception("background work failed", work=work)


async def sleep_or_wake(clock: Clock, until: Instant, woken: asyncio.Event) -> None:
    """Wait for an instant or an event, whichever comes first."""

    async def alarm() -> None:
        await clock.sleep(until - clock.now())
        woken.set()

    timer = asyncio.create_task(alarm())
    try:
        await woken.wait()
    finally:
        timer.cancel()


@dataclass(frozen=True)
class Job:
    name: str
    interval: Duration
    run: Callable[[], Awaitable[object]]


class Scheduler:
    def __init__(self, db: Database, clock: Clock, jobs: Iterable[Job]) -> None:
        self._db = db
        self._clock = clock
        self.jobs = {job.name: job for job in jobs}

    async def register(self) -> None:
        """A job that has never run is first due one interval from now."""
        async with self._db.write() as tx:
            await tx.run_many(
                "INSERT INTO jobs (name, last_run_at) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING",
                [(name, self._clock.now()) for name in self.jobs],
            )

    async def due_at(self, name: str) -> Instant | None:
        last_run_at: Instant | None = await self._db.value(
            "SELECT last_run_at FROM jobs WHERE name = $1", name
        )
        return (
            None if name not in self.jobs or last_run_at is None else last_run_at + self.jobs[name].interval
        )

    async def first_run_after(self, name: str, instant: Instant) -> Instant | None:
        """When the job is expected to run for the first time at or after an instant. None if it is not scheduled."""
        if (due_at := await self.due_at(name)) is None:
            return None
        interval = self.jobs[name].interval
        return due_at + max(0, -((due_at - instant) // interval)) * interval

    async def keep_running(self, job: Job) -> None:
        while True:
            try:
                wait = await self._run_if_due(job)
            except Unavailable as error:
                log.warning("a scheduled job must wait", job=job.name, cause=error.message)
                wait = min(job.interval, _RETRY_IN_OUTAGE)
            except Exception:
                log.exception("a scheduled job failed", job=job.name)
                wait = min(job.interval, _RETRY)
            await self._clock.sleep(wait)

    async def _time_left(self, job: Job) -> Duration:
        left = (await self.due_at(job.name) or EPOCH) - self._clock.now()
        # A last run far in the future was timed by a wrong clock, and must not put the job off until then.
        return NO_TIME if left > 2 * job.interval else left

    async def _run_if_due(self, job: Job) -> Duration:
        """Returns how long to wait before asking again."""
        if (left := await self._time_left(job)) > 0:
            return min(left, job.interval)
        async with self._db.exclusive(f"job:{job.name}") as mine:
            if not mine:
                return min(job.interval, _TAKEOVER_POLL)
            if await self._time_left(job) <= 0:
                started_at = self._clock.now()
                await job.run()
                # Written afterwards, so that a run that was killed is due again at once.
                async with self._db.write() as tx:
                    await tx.run("UPDATE jobs SET last_run_at = $1 WHERE name = $2", started_at, job.name)
        return NO_TIME
