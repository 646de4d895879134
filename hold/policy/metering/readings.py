"""Reading the meters. A reading is a repository's total byte-hours and downloaded bytes up to some moment.

A period's figure is the reading at its end minus the reading at its start. Byte-hours are rounded down in each
reading, not in the difference, so adjacent periods add up exactly.
"""

from collections import defaultdict
from typing import NamedTuple

from hold.backends.db.base import Sql
from hold.base.clock import DAY, HOUR, start_of_day
from hold.base.did import Did
from hold.base.quantities import NO_BYTES, NO_TIME, Instant, Size

RepositoryId = tuple[Did, str]
"""The owner and the name."""


class Reading(NamedTuple):
    byte_hours: int = 0
    egress: Size = NO_BYTES

    def since(self, earlier: "Reading") -> "Reading":
        return Reading(
            max(self.byte_hours - earlier.byte_hours, 0), max(self.egress - earlier.egress, NO_BYTES)
        )


class Scope(NamedTuple):
    """Which repositories to read: a condition on `user_did` and `repository`, with arguments from $2."""

    condition: str = "TRUE"
    args: tuple[str, ...] = ()


def of_user(user: Did) -> Scope:
    return Scope("user_did = $2", (user,))


def of_repository(user: Did, name: str) -> Scope:
    return Scope("user_did = $2 AND repository = $3", (user, name))


def of_partner(partner: str) -> Scope:
    attributed = "SELECT user_did, repository FROM attributions WHERE partner = $2"
    return Scope(f"(user_did, repository) IN ({attributed})", (partner,))


async def read_meters(sql: Sql, scope: Scope, day: int, now: Instant) -> defaultdict[RepositoryId, Reading]:
    """The readings at the start of `day`, or at `now` if that day has not begun."""
    day = min(day, now // DAY + 1)
    not_yet = max(start_of_day(day) - now, NO_TIME)
    chosen = f"WHERE day < $1 AND {scope.condition} GROUP BY user_did, repository"
    readings: defaultdict[RepositoryId, Reading] = defaultdict(Reading)
    for user, name, stored, byte_days, hours, millis in await sql.all(
        f"""SELECT user_did, repository, SUM(bytes), SUM(bytes * ($1 - day)), SUM(byte_hours), SUM(byte_millis)
            FROM metered_storage {chosen}""",
        day,
        *scope.args,
    ):
        # Count each change in size from the start of its day, then subtract the part of that day before the change.
        # If `day` has not begun, also subtract the time from now until it does.
        byte_millis = byte_days * DAY - (hours * HOUR + millis) - stored * not_yet
        readings[user, name] = Reading(byte_millis // HOUR)
    for user, name, egress in await sql.all(
        f"SELECT user_did, repository, SUM(bytes) FROM metered_downloads {chosen}", day, *scope.args
    ):
        readings[user, name] = readings[user, name]._replace(egress=egress)
    return readings
