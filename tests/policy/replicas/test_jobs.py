"""One runner for each job, and what happens when it dies or loses its lock."""

import asyncio
from os import urandom

import pytest

from hold.backends.scheduler import Job
from hold.base.clock import HOUR, MINUTE, SECOND
from hold.base.errors import Unavailable
from tests.images.gc.helpers import Gate, runs
from tests.policy.replicas.helpers import end_session, via
from tests.support.harness import eventually


class Probe:
    """One job on several replicas. A run lasts until `may_end` is set."""

    def __init__(self):
        self.started, self.running, self.may_end, self.tasks = [], set(), asyncio.Event(), {}

    async def schedule(self, hold):
        async def run():
            self.started.append(hold)
            self.running.add(hold)
            try:
                await self.may_end.wait()
            finally:
                self.running.remove(hold)

        scheduler = hold.app.scheduler
        job = scheduler.jobs["probe"] = Job("probe", HOUR + 1, run)
        await scheduler.register()
        self.tasks[hold] = asyncio.create_task(scheduler.keep_running(job))


@pytest.fixture
async def probe(replicas, clock):
    """Running on one of three replicas."""
    probe = Probe()
    for hold in await replicas(3):
        await probe.schedule(hold)
    await eventually(lambda: clock.wake_times.count(clock.now() + HOUR + 1) == 3)
    clock.advance(HOUR + 1)
    await eventually(lambda: probe.running)
    yield probe
    for task in probe.tasks.values():
        task.cancel()
    await asyncio.wait(probe.tasks.values())


async def while_time_passes(clock, condition):
    await eventually(lambda: condition() or clock.advance(SECOND))


async def test_exactly_one_replica_runs_a_job_each_time_it_is_due(probe, clock):
    async def a_minute_passes():
        end = clock.now() + MINUTE
        await while_time_passes(clock, lambda: clock.now() >= end)

    await a_minute_passes()
    probe.may_end.set()
    await a_minute_passes()
    assert len(probe.started) == 1
    clock.advance(HOUR)
    await while_time_passes(clock, lambda: len(probe.started) > 1)
    await a_minute_passes()
    assert len(probe.started) == 2


async def test_another_takes_over_from_a_runner_that_stops(probe, clock):
    [runner] = probe.started
    probe.tasks[runner].cancel()
    await runner.stop()
    await while_time_passes(clock, lambda: len(probe.started) == 2)
    assert runner not in probe.running


async def test_a_runner_that_loses_its_lock_stops_and_another_takes_over(probe, clock, postgres):
    [runner] = probe.started
    await end_session(postgres, runner)
    await eventually(lambda: runner not in probe.running)
    await while_time_passes(clock, lambda: len(probe.started) == 2)
    assert len(probe.running) == 1


async def test_a_lock_is_freed_however_its_holder_is_cancelled(replicas):
    first, second = await replicas(2)

    async def take(hold):
        async with hold.app.db.exclusive("test") as mine:
            return mine

    for steps in range(30):
        task = asyncio.create_task(take(first))
        for _ in range(2):
            for _ in range(steps):
                await asyncio.sleep(0)
            task.cancel()
        await asyncio.wait([task])
        await eventually(lambda: take(second))


async def test_a_paused_collector_that_lost_its_lock_deletes_no_live_blob(replicas, storage, postgres, clock):
    other, paused = await replicas(2)
    user, layer = await other.member(), urandom(100)
    digest = await user.upload(layer)
    # Shielded: a frozen process may send its delete before it hears that the lock is gone.
    gate, deleting = Gate(paused.app.store, "delete"), []
    held_delete = paused.app.store.delete

    def delete(*arguments):
        deleting.append(asyncio.create_task(held_delete(*arguments)))
        return asyncio.shield(deleting[0])

    paused.app.store.delete = delete
    run = await gate.stop(paused.app.collector.run(grace=0))
    assert (await other.operator.refused("runGc")).error == "GcRunning"

    await end_session(postgres, paused)
    with pytest.raises(Unavailable, match="lock was lost"):
        await run
    assert not await user.exists(digest)
    clock.advance(MINUTE + other.app.store.request_lifetime + 1)
    await user.push(layer)
    await other.gc()

    gate.open()
    assert not (await deleting[0]).deleted
    assert await via(paused, user).download(digest) == layer
    assert [report["status"] for report in await runs(other)] == ["finished", "interrupted"]
