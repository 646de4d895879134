"""Gathers what the admission rules need. Called inside the transaction that writes, it cannot be raced."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

import structlog

from hold.crew.access import Access
from hold.crew.members import find_member
from hold.crew.tiers import Tiers
from hold.db.base import Database, Sql
from hold.inventory.catalog import stored_sizes
from hold.inventory.staged import unreferenced_bytes
from hold.ledger.queries import UsageCounter, held_sizes
from hold.ledger.totals import Plan, read_usage
from hold.quota.admission import QuotaExceeded, churn_fits, fits, resolve_limit, upload_fits
from hold.settings.quota import QuotaSettings
from hold.units import format_size

log = structlog.get_logger()


@dataclass(frozen=True)
class Standing:
    blobs: int
    used: int
    pending: int
    limit: int | None
    tier: str | None


@dataclass(frozen=True)
class Forecast:
    allowed: bool
    used: int
    impact: int
    limit: int | None


class Quota:
    def __init__(self, db: Database, access: Access, tiers: Tiers, settings: QuotaSettings) -> None:
        self._db = db
        self._access = access
        self._tiers = tiers
        self._settings = settings
        self._counter = UsageCounter(db)

    async def standing(self, user: str) -> Standing:
        blobs, used = await self._counter.count(user)
        pending, _ = await unreferenced_bytes(self._db, user)
        return Standing(blobs, used, pending, *await self._limit(self._db, user))

    async def forecast(self, user: str, claimed: Mapping[str, int], additional: int) -> Forecast:
        async with self._db.snapshot() as sql:
            sizes = {**claimed, **await stored_sizes(sql, claimed)}
            held = await held_sizes(sql, user, claimed)
            impact = additional + sum(size for digest, size in sizes.items() if digest not in held)
            used = (await read_usage(sql, user)).used
            limit, _ = await self._limit(sql, user)
        return Forecast(fits(used, impact, limit), used, impact, limit)

    async def admit_push(self, sql: Sql, plan: Plan) -> list[str]:
        """Raises QuotaExceeded, or returns warnings for the pusher."""
        used, impact = plan.usage_before.used, sum(plan.gained.values())
        limit, _ = await self._limit(sql, plan.user)
        if limit is not None and not fits(used, impact, limit):
            raise QuotaExceeded(plan.user, "storage quota exceeded", used=used, impact=impact, limit=limit)
        return []

    async def admit_upload(self, sql: Sql, user: str, upload_id: str, new: int) -> None:
        """`new` is all that this upload adds; the user's other uploads count as pending."""
        limit, _ = await self._limit(sql, user)
        if limit is None or not self._settings.check_uploads:
            return
        used = (await read_usage(sql, user)).used
        pending, released = await unreferenced_bytes(sql, user, apart_from=upload_id)
        if not upload_fits(used, pending, new, limit):
            what = f"storage quota exceeded, with {format_size(pending)} uploaded and not yet referenced"
        elif not churn_fits(pending + released, new, limit, self._settings.uncollected_multiple):
            what = f"{format_size(pending + released)} of unused uploads must be collected first"
        else:
            return
        raise QuotaExceeded(user, what, used=used, impact=new, limit=limit, pending=pending)

    @asynccontextmanager
    async def recording_refusals(self) -> AsyncIterator[None]:
        """Wraps a transaction: a refusal is recorded after that has been rolled back."""
        try:
            yield
        except QuotaExceeded as refusal:
            log.info("refused by quota", user=refusal.user, **refusal.fields)
            raise

    async def _limit(self, sql: Sql, user: str) -> tuple[int | None, str | None]:
        if self._access.is_captain(user) or not self._settings.enabled:
            return None, None
        member = await find_member(sql, user)
        return resolve_limit(self._tiers.table, member.tier if member else None)
