"""Where quotas are enforced: pushes, uploads, downloads and new members are admitted or refused here.

The deciding check is made in the transaction that writes, so two requests cannot pass a limit together. Every
refusal is logged, audited and alerted from here, so callers need not report it.
"""

from collections.abc import Iterable
from typing import NoReturn

import structlog

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Size
from hold.base.units import format_size
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.quota import pools
from hold.policy.quota.budget import Budget, QuotaExceeded
from hold.policy.quota.limit_reader import LimitReader, budget, largest_blob
from hold.policy.quota.policy import resolve
from hold.policy.quota.resources import (
    BLOB_SIZE,
    CREW,
    MANIFESTS,
    PHYSICAL_STORAGE,
    REPOSITORIES,
    REPOSITORY_STORAGE,
    STORAGE,
)
from hold.records.audit import audit
from hold.records.blob_lifetime.claims import claimed_bytes
from hold.records.blob_lifetime.open_uploads import pending_bytes
from hold.records.blob_lifetime.queries import stored_sizes
from hold.records.blob_lifetime.totals import physical_bytes
from hold.records.crew.members import Member, count_members
from hold.records.ledger.totals import Plan, read_usage
from hold.records.pds.writer import Change
from hold.settings import Settings

log = structlog.get_logger()

Demand = tuple[Budget | None, int]
"""A budget, or None for no limit, and how much a request adds to it."""


class QuotaEnforcer:
    def __init__(
        self, db: Database, clock: Clock, limit_reader: LimitReader, alerts: Alerts, settings: Settings
    ) -> None:
        self._db = db
        self._clock = clock
        self._limit_reader = limit_reader
        self._alerts = alerts
        self._settings = settings.quota
        self._alert_window = settings.alerts.refusal_window

    async def admit(self, tx: Tx, user: Did, demands: Iterable[Demand]) -> list[str]:
        """Raises QuotaExceeded at a hard limit. Returns a warning for each limit passed that is soft or in grace."""
        now = self._clock.now()
        warnings = []
        for allowed, impact in demands:
            if allowed is None or impact <= 0 or allowed.used + impact <= allowed.limit:
                continue
            if allowed.fits(impact, now):
                warnings.append(
                    f"over the limit for {allowed.title}, within grace: {allowed.describe(impact)}"
                )
            elif allowed.mode == "hard":
                await self._refuse(tx, QuotaExceeded(user, allowed, impact))
            else:
                excess = QuotaExceeded(user, allowed, impact, " (a soft limit, so it was admitted)")
                await self._report(tx, "quota.exceeded", excess)
                warnings.append(excess.message)
        return warnings

    async def admit_push(self, tx: Tx, plan: Plan) -> list[str]:
        demands = await self._own_demands(tx, plan)
        for pool in await pools.pools_of(tx, plan.user):
            demands += await self._pool_demands(tx, pool, plan)
        return await self.admit(tx, plan.user, demands)

    async def admit_member(self, change: Change, before: Member | None, member: Member) -> None:
        limit = self._limit_reader.hold_limit(CREW)
        if before is None and limit.value is not None:
            others = await count_members(change.tx) - 2  # neither the newcomer nor the captain
            await self.admit(change.tx, member.did, [(budget(CREW, limit, others), 1)])

    async def admit_upload(
        self, sql: Sql, user: Did, upload_id: str, new: Size, digest: Digest | None = None
    ) -> None:
        """Raises QuotaExceeded if the upload does not fit a hard limit. Soft limits never refuse an upload.

        `new` is the whole size of this upload so far. The user's other uploads are counted separately, as pending.
        """
        try:
            await self._check_upload(sql, user, upload_id, new, digest)
        except QuotaExceeded as refusal:
            await self._refuse(sql, refusal)

    async def upload_fits(
        self, sql: Sql, user: Did, upload_id: str, new: Size, digest: Digest | None
    ) -> bool:
        """Whether `admit_upload` would pass. Nobody is refused, so nothing is recorded."""
        try:
            await self._check_upload(sql, user, upload_id, new, digest)
        except QuotaExceeded:
            return False
        return True

    async def _check_upload(
        self, sql: Sql, user: Did, upload_id: str, new: Size, digest: Digest | None
    ) -> None:
        entitlement = await self._limit_reader.entitlement(sql, user)
        largest = largest_blob(entitlement)
        if largest and new > largest.limit:
            raise QuotaExceeded(user, largest, new)
        # The client announced the digest, and may be lying. So the upload counts as a copy of a stored blob only
        # while it is no larger than that blob.
        stored = digest if digest and new <= (await stored_sizes(sql, [digest])).get(digest, -1) else None
        if not stored:
            await self._require_physical_room(sql, user, upload_id, new)
        if not self._settings.check_uploads:
            return
        used = (await read_usage(sql, user)).used
        own = await self._limit_reader.storage_budget(sql, user, resolve(entitlement, STORAGE), used)
        demands = [(own, NO_BYTES, new)]
        for pool in await pools.pools_of(sql, user):
            added = await pools.unshared_bytes(sql, pool.name, user, {stored: new}) if stored else new
            if added or not new:
                others = await pools.pending_of_others(sql, pool.name, user)
                demands.append((await self._limit_reader.pool_budget(sql, pool), others, added))
        for allowed, others, added in demands:
            if allowed and allowed.mode == "hard":
                await self._require_upload_room(sql, user, upload_id, allowed, others, added)

    async def _refuse(self, sql: Sql, refusal: QuotaExceeded) -> NoReturn:
        """Raising usually rolls back the caller's transaction, and the record of the refusal must survive that."""

        async def record(tx: Tx) -> None:
            await self._report(tx, "quota.refused", refusal)

        if isinstance(sql, Tx):
            sql.must_write = record
        else:
            async with self._db.write() as tx:
                await record(tx)
        raise refusal

    async def _own_demands(self, sql: Sql, plan: Plan) -> list[Demand]:
        entitlement = await self._limit_reader.entitlement(sql, plan.user)
        before, after = plan.usage_before, plan.usage_after
        storage = await self._limit_reader.storage_budget(
            sql, plan.user, resolve(entitlement, STORAGE), before.used
        )
        demands: list[Demand] = [(storage, sum(plan.gained.values(), NO_BYTES))]
        for resource, was, now in (
            (REPOSITORIES, before.repositories, after.repositories),
            (MANIFESTS, before.manifests, after.manifests),
        ):
            if now > was:
                demands.append((budget(resource, resolve(entitlement, resource), was), now - was))
        for name, repository in plan.repositories_after.items():
            size = plan.repositories_before[name].size
            if repository.size > size:
                total, single = (resolve(entitlement, each, name) for each in (REPOSITORY_STORAGE, BLOB_SIZE))
                demands.append(
                    (budget(REPOSITORY_STORAGE, total, size, repository=name), repository.size - size)
                )
                demands.append(
                    (budget(BLOB_SIZE, single, 0, repository=name), max(plan.gained.values(), default=0))
                )
        return demands

    async def _pool_demands(self, sql: Sql, pool: pools.Pool, plan: Plan) -> list[Demand]:
        limits = await self._limit_reader.pool_limits(sql, pool)
        storage = await self._limit_reader.storage_budget(
            sql, pool.subject, limits[STORAGE], pool.used, pool.name
        )
        repositories, manifests = await pools.pool_counts(sql, pool.name)
        before, after = plan.usage_before, plan.usage_after
        return [
            (storage, await pools.unshared_bytes(sql, pool.name, plan.user, plan.gained)),
            (
                budget(REPOSITORIES, limits[REPOSITORIES], repositories, pool=pool.name),
                after.repositories - before.repositories,
            ),
            (
                budget(MANIFESTS, limits[MANIFESTS], manifests, pool=pool.name),
                after.manifests - before.manifests,
            ),
        ]

    async def _require_upload_room(
        self, sql: Sql, user: Did, upload_id: str, allowed: Budget, pending_of_others: Size, new: Size
    ) -> None:
        now = self._clock.now()
        own_pending = await pending_bytes(sql, user, apart_from=upload_id)
        released = await claimed_bytes(sql, user, "released")
        pending = own_pending + pending_of_others
        if not allowed.fits_upload(pending, new, now):
            note = f", with {format_size(pending)} more uploaded and not yet in a manifest" if pending else ""
        elif not allowed.fits_uncollected(
            own_pending + released + new, self._settings.uncollected_multiple, now
        ):
            note = f", but {format_size(own_pending + released)} of your unused blobs must be collected first"
        else:
            return
        raise QuotaExceeded(user, allowed, new, note, pending=pending)

    async def _require_physical_room(self, sql: Sql, user: Did, upload_id: str, new: Size) -> None:
        limit = self._limit_reader.hold_limit(PHYSICAL_STORAGE)
        if limit.value is None or limit.mode != "hard":
            return
        staged = await sql.value(
            "SELECT COALESCE(SUM(size), 0) FROM upload_parts WHERE upload_id <> $1", upload_id
        )
        allowed = Budget(PHYSICAL_STORAGE, limit.value, limit.mode, await physical_bytes(sql) + staged)
        if not allowed.fits(new, self._clock.now()):
            raise QuotaExceeded(user, allowed, new)

    async def _report(self, tx: Tx, kind: str, excess: QuotaExceeded) -> None:
        user = excess.user
        log.warning(kind, user=user, **excess.fields)
        await audit(tx, self._clock.now(), None, kind, user, **excess.fields)
        if await self._alerts.once(tx, f"{kind} {user} {excess.resource}", self._alert_window):
            data = {"userDid": user, **excess.fields}
            await self._alerts.to_user(tx, user, Alert(kind, excess.message, data))
            await self._alerts.to_operator(tx, Alert(kind, f"{user}: {excess.message}", data))
