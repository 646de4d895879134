"""The request-rate limit of the costly public routes.

It protects one process's time, so each replica counts for itself, in memory. A client may spend a whole window's
requests at once, and earns them back evenly.
"""

from math import ceil

from hold.base.clock import SECOND, Clock
from hold.base.errors import RateLimited
from hold.base.units import format_duration
from hold.protocol.identity.cache import ExpiringCache
from hold.settings.pulls import RateLimitSettings

EXPORTS = "repo exports"
FIREHOSE = "firehose connections"
LOOKUPS = "DID look-ups for tokens that do not verify"
FAILED_LOGINS = "failed logins"
NAME_LOOKUPS = "look-ups of handles that own no image here"

CAPACITY = 50_000
"""How many counts are remembered. Past that, the one that was used longest ago is forgotten."""


class RequestRates:
    def __init__(self, settings: RateLimitSettings, clock: Clock) -> None:
        self._settings = settings
        self._clock = clock
        self._most = {
            EXPORTS: settings.exports,
            FIREHOSE: settings.firehose,
            LOOKUPS: settings.lookups,
            NAME_LOOKUPS: settings.lookups,
            FAILED_LOGINS: settings.failed_logins,
        }
        # The instant at which each client will have earned back all its requests, multiplied by the limit. One
        # request is earned back in window / limit, and multiplying by the limit keeps that a whole number.
        self._paid_off: ExpiringCache[int] = ExpiringCache(CAPACITY)

    def spend(self, kind: str, client: str) -> None:
        if not self._settings.enabled:
            return
        most, window = self._most[kind], self._settings.window
        excess = self._debt(kind, client) + window - window * most
        if excess > 0:
            seconds = ceil(excess / (most * SECOND))
            message = f"the limit is {most} {kind} in {format_duration(window)} from one address"
            raise RateLimited("RateLimitExceeded", message, headers={"Retry-After": str(seconds)})
        self._add(kind, client, 1)

    def refund(self, kind: str, client: str, count: int) -> None:
        if self._settings.enabled:
            self._add(kind, client, -count)

    def _debt(self, kind: str, client: str) -> int:
        now = self._clock.now()
        paid_off = self._paid_off.get(f"{kind} {client}", now) or 0
        most = self._most[kind]
        # The debt is capped at one full window, so that a clock that steps back cannot lock a client out for longer.
        return min(max(paid_off - now * most, 0), self._settings.window * most)

    def _add(self, kind: str, client: str, count: int) -> None:
        now, window = self._clock.now(), self._settings.window
        paid_off = now * self._most[kind] + self._debt(kind, client) + count * window
        self._paid_off.put(f"{kind} {client}", paid_off, now + window)
