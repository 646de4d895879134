"""Revs that are ahead of the clock.

Revs only rise, so one write under a clock that is a year fast keeps them a year ahead. Relays drop such commits.
"""

from hold.base.clock import MINUTE, SECOND
from hold.base.quantities import NO_TIME, Duration, Instant
from hold.base.units import format_duration
from hold.protocol.repo.syntax import tid_microseconds

RELAYS_TOLERATE = 5 * MINUTE
REMEDY = "Check the clock. If it is right now, run `hold repo reset-rev`."


def time_ahead(rev: str, now: Instant) -> Duration:
    return max(Instant(tid_microseconds(rev) // 1000) - now, NO_TIME)


def future_rev_fault(rev: str, now: Instant) -> str | None:
    if (ahead := time_ahead(rev, now)) <= RELAYS_TOLERATE:
        return None
    rounded = format_duration(ahead // SECOND * SECOND)
    return f"the repo's rev is {rounded} ahead of the clock, so relays drop its commits"
