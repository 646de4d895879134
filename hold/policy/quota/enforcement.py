"""Where quotas are enforced: pushes, uploads, downloads and new members are admitted or refused here.

The deciding check is made in the transaction that writes, so two requests cannot pass a limit together. Every
refusal is logged, audited and alerted from here, so callers need not report it.
"""

from collections.abc import Awaitable, Collection, Iterable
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
from hold.policy.quota.bounds import Bound, Bounds, must_be_collected
from hold.policy.quota.budget import Budget, QuotaExceeded
from hold.policy.quota.demands import Demand, Growth, demands_of, into_repository
from hold.policy.quota.limit_reader import LimitReader, budget, largest_blob
from hold.policy.quota.policy import resolve
from hold.policy.quota.resources import (
    CREW,
    PHYSICAL_STORAGE,
    REPOSITORIES,
    REPOSITORY_RESOURCES,
    STORAGE,
)
from hold.records.audit import audit
from hold.records.blob_lifetime.open_uploads import pending_bytes
from hold.records.blob_lifetime.queries import stored_sizes
from hold.records.blob_lifetime.totals import physical_bytes
from hold.records.blob_lifetime.uncollected import (
    freed_by_all_trash,
    freed_by_own_trash,
    uncollected_at_most,
    uncollected_bytes,
)
from hold.records.crew.members import Member, count_members
from hold.records.ledger.repository_blobs import Place
from hold.records.ledger.totals import Plan, read_usage
from hold.records.pds.writer import Change
from hold.settings import Settings

log = structlog.get_logger()

_NOT_KNOWN_YET = Digest("")


class TrashInTheWay(Exception):
    """An upload would fit if `size` bytes of trash were collected: the trash of `user`, or anyone's if that is None.

    Only collecting some of `blobs` would help.
    """

    def __init__(
        self, refusal: QuotaExceeded, user: Did | None, size: int, blobs: Collection[Digest]
    ) -> None:
        super().__init__(refusal.message)
        self.refusal = refusal
        self.user = user
        self.size = Size(size)
        self.blobs = blobs


class QuotaEnforcer:
    def __init__(
        self,
        db: Database,
        clock: Clock,
        limit_reader: LimitReader,
        bounds: Bounds,
        alerts: Alerts,
        settings: Settings,
    ) -> None:
        self._db = db
        self._clock = clock
        self._limit_reader = limit_reader
        self._bounds = bounds
        self._alerts = alerts
        self._settings = settings.quota
        self._grace = settings.gc.grace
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
                await self.refuse(tx, QuotaExceeded(user, allowed, impact))
            else:
                excess = soft_excess(user, allowed, impact)
                await self.report(tx, "quota.exceeded", excess)
                warnings.append(excess.message)
        return warnings

    async def admit_push(self, tx: Tx, plan: Plan) -> list[str]:
        demands = await demands_of(tx, self._limit_reader, Growth.of(plan))
        warnings = await self.admit(tx, plan.user, demands)
        if refusal := await self._beyond_bound(tx, plan, demands):
            await self.refuse(tx, refusal)
        return warnings

    async def require_fit(self, sql: Sql, plan: Plan, *, as_a_push: bool) -> None:
        """For what the hold records by itself. Raises QuotaExceeded, which is not audited or alerted here.

        Unless `as_a_push` is set, each hard limit may be passed up to `quota.reconcile_multiple` times its ceiling.
        """
        now, multiple = self._clock.now(), 1 if as_a_push else self._settings.reconcile_multiple
        demands = await demands_of(sql, self._limit_reader, Growth.of(plan))
        for allowed, impact in demands:
            if allowed and allowed.mode == "hard" and not allowed.fits(impact, now, multiple):
                raise QuotaExceeded(plan.user, allowed, impact)
        if refusal := await self._beyond_bound(sql, plan, demands):
            raise refusal

    async def would_fit(self, sql: Sql, user: Did, added: Size, *, as_a_push: bool) -> bool:
        """A dry run's estimate of `require_fit`. It knows only the limits on storage."""
        now, multiple = self._clock.now(), 1 if as_a_push else self._settings.reconcile_multiple
        return all(
            allowed.fits(added, now, multiple) for allowed in await self._bounds.hard_budgets(sql, user)
        )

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
        Raises TrashInTheWay instead if collecting some trash is all that the upload needs.
        """
        await self._admit_if(sql, self._check_upload(sql, user, upload_id, new, digest))

    async def admit_to_store(self, sql: Sql, user: Did, upload_id: str, new: Size) -> None:
        """As `admit_upload`, for bytes that count for the hold and not for their user."""
        await self._admit_if(sql, self._require_physical_room(sql, user, upload_id, new))

    async def admit_to_repository(self, sql: Sql, place: Place, size: Size, digest: Digest | None) -> None:
        """Refuse a layer now if a hard limit of its repository would refuse every manifest that names it."""
        if not self._settings.check_uploads:
            return
        user, name = place
        layers = {digest or _NOT_KNOWN_YET: size}
        growth = await into_repository(sql, Growth(user, await read_usage(sql, user), layers), layers, name)
        for allowed, impact in await demands_of(sql, self._limit_reader, growth):
            is_decided = allowed and allowed.resource in (REPOSITORIES, *REPOSITORY_RESOURCES)
            if (
                allowed
                and is_decided
                and allowed.mode == "hard"
                and not allowed.fits(impact, self._clock.now())
            ):
                await self.refuse(sql, QuotaExceeded(user, allowed, impact))

    async def upload_fits(
        self, sql: Sql, user: Did, upload_id: str, new: Size, digest: Digest | None
    ) -> bool:
        """Whether `admit_upload` would pass, once any trash in its way is gone. Nothing is recorded."""
        return await _passes(self._check_upload(sql, user, upload_id, new, digest))

    async def fits_store(self, sql: Sql, user: Did, upload_id: str, new: Size) -> bool:
        """The same for `admit_to_store`."""
        return await _passes(self._require_physical_room(sql, user, upload_id, new))

    async def _admit_if(self, sql: Sql, check: Awaitable[TrashInTheWay | None]) -> None:
        try:
            in_the_way = await check
        except QuotaExceeded as refusal:
            await self.refuse(sql, refusal)
        if in_the_way:
            raise in_the_way

    async def _check_upload(
        self, sql: Sql, user: Did, upload_id: str, new: Size, digest: Digest | None
    ) -> TrashInTheWay | None:
        entitlement = await self._limit_reader.entitlement(sql, user)
        largest = largest_blob(entitlement)
        if largest and new > largest.limit:
            raise QuotaExceeded(user, largest, new)
        # The client announced the digest, and may be lying. So the upload counts as a copy of a stored blob only
        # while it is no larger than that blob.
        stored = digest if digest and new <= (await stored_sizes(sql, [digest])).get(digest, -1) else None
        anyones_trash = None if stored else await self._require_physical_room(sql, user, upload_id, new)
        if not self._settings.check_uploads:
            return anyones_trash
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
        bound = self._bounds.given(allowed for allowed, _, _ in demands)
        own_trash = await self._require_uncollected_room(sql, user, upload_id, bound, new) if bound else None
        return own_trash or anyones_trash

    async def refuse(self, sql: Sql, refusal: QuotaExceeded) -> NoReturn:
        """Record a refusal and raise it. The record survives the rollback of the caller's transaction."""

        async def record(tx: Tx) -> None:
            await self.report(tx, "quota.refused", refusal)

        if isinstance(sql, Tx):
            sql.must_write = record
        else:
            async with self._db.write() as tx:
                await record(tx)
        raise refusal

    async def _beyond_bound(self, sql: Sql, plan: Plan, demands: Iterable[Demand]) -> QuotaExceeded | None:
        bound = self._bounds.given(allowed for allowed, _ in demands)
        return await self._bounds.excess(
            sql, plan.user, bound, plan.after.referenced.keys() - plan.before.referenced.keys()
        )

    async def _require_upload_room(
        self, sql: Sql, user: Did, upload_id: str, allowed: Budget, pending_of_others: Size, new: Size
    ) -> None:
        pending = await pending_bytes(sql, user, apart_from=upload_id) + pending_of_others
        if not allowed.fits_upload(pending, new, self._clock.now()):
            note = f", with {format_size(pending)} more uploaded and not yet in a manifest" if pending else ""
            raise QuotaExceeded(user, allowed, new, note, pending=pending)

    async def _require_uncollected_room(
        self, sql: Sql, user: Did, upload_id: str, bound: Bound, new: Size
    ) -> TrashInTheWay | None:
        if await uncollected_at_most(sql, user, apart_from=upload_id) + new <= bound.uncollected:
            return None
        uncollected = await uncollected_bytes(sql, user, apart_from=upload_id)
        if (excess := uncollected + new - bound.uncollected) <= 0:
            return None
        pending = await pending_bytes(sql, user, apart_from=upload_id)
        refusal = QuotaExceeded(user, bound.budget, new, must_be_collected(uncollected), pending=pending)
        freed = await freed_by_own_trash(sql, user, self._clock.now() - self._grace)
        if excess > sum(freed.values(), NO_BYTES):
            raise refusal
        return TrashInTheWay(refusal, user, excess, freed)

    async def _require_physical_room(
        self, sql: Sql, user: Did, upload_id: str, new: Size
    ) -> TrashInTheWay | None:
        limit = self._limit_reader.hold_limit(PHYSICAL_STORAGE)
        if limit.value is None or limit.mode != "hard":
            return None
        staged = await sql.value(
            "SELECT COALESCE(SUM(size), 0) FROM upload_parts WHERE upload_id <> $1", upload_id
        )
        allowed = Budget(PHYSICAL_STORAGE, limit.value, limit.mode, await physical_bytes(sql) + staged)
        if allowed.fits(new, self._clock.now()):
            return None
        refusal, excess = QuotaExceeded(user, allowed, new), allowed.used + new - allowed.limit
        freed = await freed_by_all_trash(sql)
        if excess > sum(freed.values(), NO_BYTES):
            raise refusal
        return TrashInTheWay(refusal, None, excess, freed)

    async def report(self, tx: Tx, kind: str, excess: QuotaExceeded) -> None:
        user = excess.user
        log.warning(kind, user=user, **excess.fields)
        await audit(tx, self._clock.now(), None, kind, user, **excess.fields)
        if await self._alerts.once(tx, f"{kind} {user} {excess.resource}", self._alert_window):
            data = {"userDid": user, **excess.fields}
            await self._alerts.to_user(tx, user, Alert(kind, excess.message, data))
            await self._alerts.to_operator(tx, Alert(kind, f"{user}: {excess.message}", data))


def soft_excess(user: Did, allowed: Budget, impact: int) -> QuotaExceeded:
    return QuotaExceeded(user, allowed, impact, " (a soft limit, so it was admitted)")


async def _passes(check: Awaitable[object]) -> bool:
    try:
        await check
    except QuotaExceeded:
        return False
    return True
