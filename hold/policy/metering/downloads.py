"""Metering downloads. Bytes are counted per repository and day, and for a signed-in caller also per month."""

from typing import NamedTuple

from hold.backends.db.base import Database, Sql
from hold.backends.db.optional import write_if_possible
from hold.base.clock import DAY, Clock, format_instant
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.policy.quota.demands import Demand
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.policy.quota.limit_alerts import LimitAlerts, LimitName
from hold.policy.quota.limit_reader import LimitReader, budget
from hold.policy.quota.policy import Limit, resolve
from hold.policy.quota.resources import DOWNLOADS
from hold.records.blob_lifetime.numbering import id_of
from hold.records.ledger.model import NO_REPOSITORY

NO_OWNER = Did("")
"""Stands in for the owner of a blob that no manifest references."""


_NAMED_OR_OLDEST = "ORDER BY CASE WHEN r.name = $3 THEN 0 ELSE 1 END, r.seniority LIMIT 1"
_REPOSITORY_OF_LAYER = f"""SELECT r.name FROM holdings h
    JOIN repositories r ON r.user_did = h.user_did AND r.name = h.repository
    WHERE h.user_did = $1 AND h.digest_id = {id_of("$2")} {_NAMED_OR_OLDEST}"""
# CROSS JOIN fixes the order: SQLite would otherwise start from all of the owner's manifests.
_REPOSITORY_OF_FREE_BLOB = f"""SELECT r.name FROM blob_refs b
    CROSS JOIN manifests m CROSS JOIN repositories r
    WHERE b.user_did = $1 AND b.digest_id = {id_of("$2")} AND m.digest = b.manifest AND m.user_did = b.user_did
    AND r.user_did = m.user_did AND r.name = m.repository {_NAMED_OR_OLDEST}"""
_REPOSITORY_OF_ANYONE = f"""SELECT r.user_did, r.name FROM blob_refs b
    CROSS JOIN manifests m CROSS JOIN repositories r
    WHERE b.digest_id = {id_of("$1")} AND m.digest = b.manifest AND m.user_did = b.user_did
    AND r.user_did = m.user_did AND r.name = m.repository
    ORDER BY CASE WHEN r.name = $2 THEN 0 ELSE 1 END, m.created_at, m.rkey LIMIT 1"""


class Download(NamedTuple):
    """`owner` and `repository` come from the caller, so they are checked before the download is counted for them.

    If the named repository does not have the blob, the owner's oldest repository that has it is used. If the owner
    does not have it at all, it is counted for whoever has had it the longest, in a repository of that name if any.
    """

    digest: Digest
    size: Size
    owner: Did
    repository: str | None
    caller: Did | None


def month_of(instant: Instant) -> str:
    return format_instant(instant)[:7]


class DownloadMeter:
    def __init__(
        self, db: Database, clock: Clock, limit_reader: LimitReader, quota: QuotaEnforcer, alerts: LimitAlerts
    ) -> None:
        self.bytes_issued = NO_BYTES
        self._db = db
        self._clock = clock
        self._limit_reader = limit_reader
        self._quota = quota
        self._alerts = alerts

    async def this_month(self, sql: Sql, caller: Did) -> Size:
        query = "SELECT bytes FROM monthly_downloads WHERE caller_did = $1 AND month = $2"
        return await sql.value(query, caller, month_of(self._clock.now())) or NO_BYTES

    async def require_room(self, download: Download) -> None:
        """Raise now if `record` would refuse, so that a refused download does not use up one of the caller's pulls."""
        limit = await self._limit_of(download.caller)
        if download.caller and limit and limit.mode == "hard":
            allowed, size = demand = await self._demand(self._db, download.caller, limit, download.size)
            if allowed and not allowed.fits(size, self._clock.now()):
                async with self._db.write() as tx:
                    await self._quota.admit(tx, download.caller, [demand])

    async def record(self, download: Download) -> list[str]:
        """Raises QuotaExceeded at a hard limit, and returns the warning of a soft one."""
        limit = await self._limit_of(download.caller)
        if limit and limit.mode == "hard":
            warnings = await self._write(download, limit)
        else:
            warnings = (
                await write_if_possible(self._write(download, limit), "a download was not metered") or []
            )
        self.bytes_issued += download.size
        return warnings

    async def _write(self, download: Download, limit: Limit | None) -> list[str]:
        source, caller, warnings = await self._source(download), download.caller, []
        async with self._db.write(join_unfinished=True) as tx:
            now = self._clock.now()
            if caller:
                if limit:
                    demand = await self._demand(tx, caller, limit, download.size)
                    warnings = await self._quota.admit(tx, caller, [demand])
                await tx.run(
                    """INSERT INTO monthly_downloads AS m (caller_did, month, bytes) VALUES ($1, $2, $3)
                       ON CONFLICT (caller_did, month) DO UPDATE SET bytes = m.bytes + $3""",
                    caller,
                    month_of(now),
                    download.size,
                )
            if caller and limit:
                allowed, _ = await self._demand(tx, caller, limit, NO_BYTES)
                await self._alerts.compare(tx, caller, {LimitName(DOWNLOADS, month_of(now)): allowed})
            await tx.run(
                """INSERT INTO metered_downloads AS m (user_did, repository, day, bytes) VALUES ($1, $2, $3, $4)
                   ON CONFLICT (user_did, repository, day) DO UPDATE SET bytes = m.bytes + $4""",
                *source,
                now // DAY,
                download.size,
            )
        return warnings

    async def _limit_of(self, caller: Did | None) -> Limit | None:
        if caller is None:
            return None
        limit = resolve(await self._limit_reader.entitlement(self._db, caller), DOWNLOADS)
        return None if limit.value is None else limit

    async def _demand(self, sql: Sql, caller: Did, limit: Limit, size: Size) -> Demand:
        return budget(DOWNLOADS, limit, await self.this_month(sql, caller)), size

    async def _source(self, download: Download) -> tuple[Did, str]:
        for query in (_REPOSITORY_OF_LAYER, _REPOSITORY_OF_FREE_BLOB):
            name = await self._db.value(query, download.owner, download.digest, download.repository)
            if name is not None:
                return download.owner, name
        holders = await self._db.scan(_REPOSITORY_OF_ANYONE, download.digest, download.repository)
        return (holders[0][0], holders[0][1]) if holders else (NO_OWNER, NO_REPOSITORY)
