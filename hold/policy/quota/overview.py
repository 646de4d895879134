"""Totals for the whole hold: the bytes that the crew's limits promise, those charged to users, and those stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.quantities import NO_BYTES, Size
from hold.base.text import without_none
from hold.base.units import MAX_SIZE
from hold.policy.quota.limit_reader import LimitReader
from hold.policy.quota.policy import resolve
from hold.policy.quota.resources import CREW, PHYSICAL_STORAGE, STORAGE
from hold.records.blob_lifetime.breakdown import StoredBytes, stored_bytes
from hold.records.blob_lifetime.totals import physical_bytes
from hold.records.crew.access import Access
from hold.records.ledger.totals import total_used


class TopUser(NamedTuple):
    did: Did
    used: Size
    limit: Size | None


@dataclass(frozen=True)
class HoldFigures:
    crew: int
    crew_limit: int | None
    unlimited_crew: int
    promised: Size
    used: Size
    referenced: Size
    """The bytes of all manifests' layers. A layer that three manifests share counts three times."""
    unique: Size
    """The bytes of the same layers, with each counted once."""
    physical: Size
    physical_limit: Size | None
    stored: StoredBytes
    top_users: Sequence[TopUser]

    @property
    def saved(self) -> Size:
        return self.referenced - self.unique

    @property
    def missing(self) -> Size:
        """The bytes of the layers that images need and storage lacks."""
        return max(NO_BYTES, self.unique - self.stored.layers)

    def to_json(self) -> dict[str, Any]:
        return without_none(
            crew=self.crew,
            crewLimit=self.crew_limit,
            unlimitedCrew=self.unlimited_crew,
            promisedBytes=self.promised,
            usedBytes=self.used,
            referencedBytes=self.referenced,
            uniqueBytes=self.unique,
            savedBytes=self.saved,
            physicalBytes=self.physical,
            physicalLimit=self.physical_limit,
            metadataBytes=self.stored.metadata,
            trashBytes=self.stored.trash,
            takenDownBytes=self.stored.taken_down,
            pendingBytes=self.stored.pending,
            waitingBytes=self.stored.waiting,
            missingBytes=self.missing,
            topUsers=[
                without_none(userDid=user.did, used=user.used, limit=user.limit) for user in self.top_users
            ],
        )


@dataclass(frozen=True)
class Overview:
    db: Database
    clock: Clock
    access: Access
    limit_reader: LimitReader

    async def figures(self, top: int) -> HoldFigures:
        async with self.db.snapshot() as sql:
            limits = await self._crew_limits(sql)
            [(referenced, unique)] = await sql.all(
                """SELECT COALESCE(SUM(total), 0), COALESCE(SUM(once), 0) FROM (
                       SELECT SUM(size) AS total, MAX(size) AS once FROM blob_refs WHERE rkey <> '' GROUP BY digest_id
                   ) AS layers"""
            )
            largest = await sql.all(
                "SELECT user_did, used FROM usage ORDER BY used DESC, user_did LIMIT $1", top
            )
            return HoldFigures(
                crew=sum(members for _, members in limits),
                crew_limit=self.limit_reader.hold_limit(CREW).value,
                unlimited_crew=sum(members for limit, members in limits if limit is None),
                promised=Size(min(sum((limit or 0) * members for limit, members in limits), MAX_SIZE)),
                used=await total_used(sql),
                referenced=referenced,
                unique=unique,
                physical=await physical_bytes(sql),
                physical_limit=self.limit_reader.hold_limit(PHYSICAL_STORAGE).size,
                stored=await stored_bytes(sql),
                top_users=[TopUser(did, used, await self._limit(sql, did)) for did, used in largest],
            )

    async def _limit(self, sql: Sql, user: Did) -> Size | None:
        return resolve(await self.limit_reader.entitlement(sql, user), STORAGE).size

    async def _crew_limits(self, sql: Sql) -> list[tuple[Size | None, int]]:
        """Pairs of a storage limit and a number of members who have it. The captain is left out.

        Only members with an override or a grant are resolved one by one. For the others it is done once per tier.
        """
        captains = {self.access.captain, self.access.operator}
        special = set(await sql.column("SELECT subject FROM quota_overrides WHERE resource = $1", STORAGE))
        for source in self.limit_reader.grant_sources:
            special.update(await source.grantees(sql, self.clock.now()))
        plain = await sql.all(
            "SELECT tier, COUNT(*) FROM crew WHERE NOT (did = ANY($1)) GROUP BY tier",
            list(special | captains),
        )
        members = await sql.column("SELECT did FROM crew WHERE did = ANY($1)", list(special - captains))
        return [
            (resolve(self.limit_reader.plain_entitlement(tier), STORAGE).size, count) for tier, count in plain
        ] + [(await self._limit(sql, did), 1) for did in members]
