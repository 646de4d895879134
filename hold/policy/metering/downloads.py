"""Metering downloads. Bytes are counted per repository and day, and for a signed-in caller also per month.

Only bytes that count against a hard limit are written before the answer, and not in the writer's turn. All else is
saved in batches, and so are the audit entries and alerts that a download causes.
"""

from dataclasses import replace
from typing import NamedTuple

from hold.backends.batches import Batches, Note
from hold.backends.db.base import Database, Sql, Tx
from hold.backends.db.facts import read_fact, write_fact
from hold.base.clock import DAY, Clock, format_instant
from hold.base.did import Did
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.policy.metering.sources import NOWHERE, Download, Source, source_of
from hold.policy.quota.budget import Budget, QuotaExceeded
from hold.policy.quota.enforcement import QuotaEnforcer, soft_excess
from hold.policy.quota.limit_alerts import LimitAlerts, LimitName
from hold.policy.quota.limit_reader import LimitReader, budget
from hold.policy.quota.policy import resolve
from hold.policy.quota.resources import DOWNLOADS
from hold.records.crew.members import find_member

_LAST_ERASURE = "metering_erased_at"
_BATCHED = "SELECT bytes FROM batched_downloads WHERE caller_did = $1 AND month = $2"
_LIMITED = "SELECT bytes FROM monthly_downloads WHERE caller_did = $1 AND month = $2"
_IS_METERED = """SELECT 1 WHERE EXISTS (SELECT 1 FROM repositories WHERE user_did = $1 AND name = $2)
    OR EXISTS (SELECT 1 FROM metered_storage WHERE user_did = $1 AND repository = $2)
    OR EXISTS (SELECT 1 FROM metered_downloads WHERE user_did = $1 AND repository = $2)"""


class _Month(NamedTuple):
    caller: Did
    month: str


class _Excess(NamedTuple):
    caller: Did
    allowed: Budget
    size: Size


def month_of(instant: Instant) -> str:
    return format_instant(instant)[:7]


async def note_erasure(tx: Tx, now: Instant) -> None:
    """Only the time is stored, because a record of who was erased would itself have to be erased."""
    await write_fact(tx, _LAST_ERASURE, str(now))


class DownloadMeter:
    def __init__(
        self,
        db: Database,
        clock: Clock,
        batches: Batches,
        limit_reader: LimitReader,
        quota: QuotaEnforcer,
        alerts: LimitAlerts,
    ) -> None:
        self.bytes_issued = NO_BYTES
        self._db = db
        self._clock = clock
        self._batches = batches
        self._limit_reader = limit_reader
        self._quota = quota
        self._alerts = alerts

    async def this_month(self, sql: Sql, caller: Did) -> Size:
        return await self._used(sql, _Month(caller, month_of(self._clock.now())))

    async def require_room(self, download: Download) -> None:
        """Raise now if `record` would refuse, so that a refused download does not use up one of the caller's pulls."""
        if caller := download.caller:
            now = self._clock.now()
            allowed = await self._budget(self._db, _Month(caller, month_of(now)))
            if allowed and allowed.mode == "hard" and not allowed.fits(download.size, now):
                raise self._refusal(_Excess(caller, allowed, download.size))

    async def record(self, download: Download) -> list[str]:
        """Raises QuotaExceeded at a hard limit, and returns the warning of a soft one."""
        now, size = self._clock.now(), download.size
        source, warnings = await source_of(self._db, download), []
        if download.caller and size:
            warnings = await self._count_for_caller(_Month(download.caller, month_of(now)), size)
        self._batches.note(self._save_egress, (source, now // DAY), size)
        self.bytes_issued += size
        return warnings

    async def _count_for_caller(self, month: _Month, size: Size) -> list[str]:
        allowed = await self._budget(self._db, month)
        if allowed is None:
            self._batches.note(self._save_month, month, size)
            return []
        is_hard = allowed.mode == "hard"
        if is_hard:
            allowed = await self._count_within_limit(month, allowed, size)
        after = replace(allowed, used=allowed.used + size)
        has_crossed = self._alerts.reached(after) != self._alerts.reached(allowed)
        self._batches.note(self._save_month, month, 0 if is_hard else size, urgent=has_crossed)
        if after.used <= after.limit:
            return []
        self._batches.note(self._report_excess, _Excess(month.caller, allowed, size), urgent=True)
        return [soft_excess(month.caller, allowed, size).message]

    async def _count_within_limit(self, month: _Month, allowed: Budget, size: Size) -> Budget:
        """Returns the budget as it was just before these bytes were added."""
        if allowed.used + size <= allowed.limit:
            batched = await self._batched(self._db, month)
            if batched + size <= allowed.limit and (
                counted := await self._db.write_aside(
                    """INSERT INTO monthly_downloads AS m (caller_did, month, bytes) VALUES ($1, $2, $3)
                       ON CONFLICT (caller_did, month) DO UPDATE SET bytes = m.bytes + $3 WHERE m.bytes + $3 <= $4
                       RETURNING bytes""",
                    *(*month, size, allowed.limit - batched),
                )
            ):
                return replace(allowed, used=batched + counted[0][0] - size)
            allowed = replace(allowed, used=await self._used(self._db, month))
        raise self._refusal(_Excess(month.caller, allowed, size))

    def _refusal(self, excess: _Excess) -> QuotaExceeded:
        self._batches.note(self._report_excess, excess, urgent=True)
        return QuotaExceeded(*excess)

    async def _budget(self, sql: Sql, month: _Month) -> Budget | None:
        limit = resolve(await self._limit_reader.entitlement(sql, month.caller), DOWNLOADS)
        return None if limit.value is None else budget(DOWNLOADS, limit, await self._used(sql, month))

    async def _used(self, sql: Sql, month: _Month) -> Size:
        return await self._batched(sql, month) + Size(await sql.value(_LIMITED, *month) or 0)

    async def _batched(self, sql: Sql, month: _Month) -> Size:
        if isinstance(sql, Tx):  # A batch is being saved, and has just written this caller's note.
            return await sql.value(_BATCHED, *month) or NO_BYTES
        return Size(await self._batches.total(sql, self._save_month, month, _BATCHED, *month))

    async def _save_egress(self, tx: Tx, key: tuple[Source, int], note: Note) -> None:
        source, day = key
        if not await tx.one(_IS_METERED, source.owner, source.repository):  # Its owner has been erased since.
            source = NOWHERE
        await tx.run(
            """INSERT INTO metered_downloads AS m (user_did, repository, day, bytes) VALUES ($1, $2, $3, $4)
               ON CONFLICT (user_did, repository, day) DO UPDATE SET bytes = m.bytes + $4""",
            *(source.owner, source.repository, day, note.amount),
        )
        if not source.has_partner:  # It may have one by now, who gets nothing from before their push.
            await tx.run(
                "UPDATE attributions SET earlier_egress = earlier_egress + $3 WHERE user_did = $1 AND repository = $2",
                *(source.owner, source.repository, note.amount),
            )

    async def _save_month(self, tx: Tx, month: _Month, note: Note) -> None:
        """An erasure keeps the current month's count, so that one is always saved."""
        may_be_erased = await _may_be_erased(tx, month.caller, note)
        if note.amount and (month.month >= month_of(self._clock.now()) or not may_be_erased):
            await tx.run(
                """INSERT INTO batched_downloads AS m (caller_did, month, bytes) VALUES ($1, $2, $3)
                   ON CONFLICT (caller_did, month) DO UPDATE SET bytes = m.bytes + $3""",
                *(*month, note.amount),
            )
        if not may_be_erased and (allowed := await self._budget(tx, month)):
            await self._alerts.compare(tx, month.caller, {LimitName(DOWNLOADS, month.month): allowed})

    async def _report_excess(self, tx: Tx, excess: _Excess, note: Note) -> None:
        if await _may_be_erased(tx, excess.caller, note):
            return
        if excess.allowed.mode == "hard":
            await self._quota.report(tx, "quota.refused", QuotaExceeded(*excess))
        else:
            await self._quota.report(tx, "quota.exceeded", soft_excess(*excess))


async def _may_be_erased(sql: Sql, caller: Did, note: Note) -> bool:
    """Whether someone has been erased since the note, and the caller is not crew."""
    erased_at = await read_fact(sql, _LAST_ERASURE)
    return erased_at is not None and int(erased_at) >= note.at and await find_member(sql, caller) is None
