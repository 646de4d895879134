"""Byte-hours and downloaded bytes over a period, as the JSON of getAttributionReport and getUsageReport."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.policy.metering.partners import is_partner
from hold.policy.metering.period import Period
from hold.policy.metering.readings import Reading, RepositoryId, Scope, of_partner, of_user, read_meters


@dataclass(frozen=True)
class MeteringReports:
    db: Database
    clock: Clock
    save_counts: Callable[[], Awaitable[None]]

    async def attribution(self, partner: str, period: Period) -> dict[str, Any]:
        """Lists every repository that was the partner's by the period's end, the idle ones too."""
        await self.save_counts()
        async with self.db.snapshot() as sql:
            if not await is_partner(sql, partner):
                raise BadRequest("PartnerNotFound", f"there is no partner {partner[:128]!r}")
            start, end = await self._read(sql, of_partner(partner), period)
            attributed = await sql.all(
                """SELECT user_did, repository, earlier_byte_hours, earlier_egress FROM attributions
                   WHERE partner = $1 AND attributed_at < $2 ORDER BY user_did, repository""",
                partner,
                period.ends_at,
            )
        used = {}
        for user, name, *before in attributed:
            earlier = Reading(*before)
            used[user, name] = end[user, name].since(earlier).since(start[user, name].since(earlier))
        return {"partner": partner, **period.to_json(), **_sum(used.values()), "repositories": _list(used)}

    async def usage(self, period: Period, user: Did | None = None) -> dict[str, Any]:
        """The figures of every user who used anything. With `user`, only that user's, and also for each repository."""
        await self.save_counts()
        async with self.db.snapshot() as sql:
            start, end = await self._read(sql, of_user(user) if user else Scope(), period)
        differences = ((repository, end[repository].since(start[repository])) for repository in sorted(end))
        used = {repository: reading for repository, reading in differences if any(reading)}
        users = [
            ({"userDid": owner} if owner else {}) | _sum(used[repository] for repository in repositories)
            for owner, repositories in groupby(used, lambda repository: repository[0])
        ]
        report = {**period.to_json(), **_sum(used.values()), "users": users}
        return {**report, "repositories": _list(used)} if user else report

    async def _read(self, sql: Sql, scope: Scope, period: Period) -> list[Mapping[RepositoryId, Reading]]:
        now = self.clock.now()
        return [await read_meters(sql, scope, day, now) for day in period]


def _sum(readings: Iterable[Reading]) -> dict[str, Any]:
    byte_hours = egress = 0
    for reading in readings:
        byte_hours += reading.byte_hours
        egress += reading.egress
    return {"byteHours": byte_hours, "egressBytes": egress}


def _list(used: Mapping[RepositoryId, Reading]) -> list[dict[str, Any]]:
    return [
        {"userDid": user, "repository": name, **_sum([reading])} for (user, name), reading in used.items()
    ]
