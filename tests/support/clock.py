import asyncio

from hold.base.clock import Clock


class ManualClock(Clock):
    """Stands still until a test advances it. It starts at the real time, so real tokens are valid."""

    def __init__(self, start=None):
        self._now = Clock().now() if start is None else start
        self._sleepers = {}

    def now(self):
        return self._now

    @property
    def wake_times(self):
        return sorted(self._sleepers.values())

    async def sleep(self, duration):
        if duration <= 0:
            await asyncio.sleep(0)
            return
        woken = asyncio.get_running_loop().create_future()
        self._sleepers[woken] = self._now + duration
        try:
            await woken
        finally:
            del self._sleepers[woken]

    def advance(self, duration):
        self._now += duration
        for woken, due in self._sleepers.items():
            if due <= self._now and not woken.done():
                woken.set_result(None)
