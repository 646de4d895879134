"""How much of each limit a user or a pool has used, and how the limit was worked out. Nothing here writes."""

from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.base.units import MAX_SIZE
from hold.policy.quota import pools
from hold.policy.quota.budget import Budget, State
from hold.policy.quota.demands import Growth, demands_of, into_repository
from hold.policy.quota.limit_reader import LimitReader, largest_blob
from hold.policy.quota.policy import Limit, resolve
from hold.policy.quota.resources import (
    MANIFESTS,
    REPOSITORIES,
    REPOSITORY_STORAGE,
    STORAGE,
    USER_RESOURCES,
)
from hold.records.blob_lifetime.open_uploads import pending_bytes
from hold.records.blob_lifetime.queries import stored_sizes
from hold.records.ledger.counter import UsageCounter
from hold.records.ledger.gaps import unrecorded
from hold.records.ledger.queries import held_digests
from hold.records.ledger.totals import read_usage
from hold.settings.tiers import TierTable

_REMEMBERED_USERS = 5000

Meter = Callable[[Sql, Did], Awaitable[Size]]
"""Reads a user's usage of a resource that another service counts."""


@dataclass(frozen=True)
class StorageLevel:
    """Storage against its limit."""

    used: Size
    limit: Size | None = None
    ceiling: Size | None = None
    state: State = "ok"
    grace_ends_at: Instant | None = None

    @property
    def available(self) -> Size | None:
        return None if self.limit is None else max(NO_BYTES, self.limit - self.used)


@dataclass(frozen=True)
class UserStatus:
    level: StorageLevel
    limit: Limit
    blobs: int
    pending: Size
    tightest_pool: Budget | None
    """The pool with a hard limit that leaves the least room, if that is less than the user's own limit leaves."""

    @property
    def available(self) -> Size | None:
        pool = self.tightest_pool
        return Size(max(0, pool.limit - pool.used)) if pool else self.level.available


@dataclass(frozen=True)
class Forecast:
    used: Size
    impact: Size
    limit: Size | None
    refused_by: Budget | None
    refused_impact: int
    """How much the push would add to the budget that refuses it."""


@dataclass(frozen=True)
class ExplainedLimit:
    resource: str
    limit: Limit
    used: int | None


@dataclass(frozen=True)
class PoolStatus:
    pool: pools.Pool
    level: StorageLevel
    members: Sequence[Did]
    resources: Sequence[ExplainedLimit]
    shares: Sequence[pools.Share] | None = None
    """Only `of_pool_with_shares` works them out."""


class QuotaStatusReader:
    def __init__(
        self,
        db: Database,
        clock: Clock,
        limit_reader: LimitReader,
        thresholds: Sequence[int],
        meters: Mapping[str, Meter],
        update_meters: Callable[[], Awaitable[None]],
    ) -> None:
        self._update_meters = update_meters
        self._meters = meters
        self._db = db
        self._clock = clock
        self._limit_reader = limit_reader
        self._warning_percent = min(thresholds, default=100)
        self._counter = UsageCounter(db)
        self._remembered: dict[Did, tuple[int, TierTable, UserStatus]] = {}

    async def of_user(self, user: Did) -> UserStatus:
        """The answer is cached until the next commit or reload of the tiers.

        It is not cached if it could change sooner: when something may expire, or other replicas share the database.
        """
        generation, table = self._db.generation, self._limit_reader.table
        known = self._remembered.get(user)
        if known and known[0] == generation and known[1] is table:
            return known[2]
        blobs, used, *_ = await self._counter.count(user)
        pending = await pending_bytes(self._db, user)
        entitlement = await self._limit_reader.entitlement(self._db, user)
        limit = resolve(entitlement, STORAGE)
        level = self._level(await self._limit_reader.storage_budget(self._db, user, limit, used), used)
        shared = await pools.pools_of(self._db, user)
        status = UserStatus(level, limit, blobs, pending, await self._tightest(shared, level.available))
        if not (self._db.shared or entitlement.can_lapse or level.grace_ends_at or shared):
            if len(self._remembered) >= _REMEMBERED_USERS:
                self._remembered.clear()
            self._remembered[user] = (generation, table, status)
        return status

    async def of_pool(self, sql: Sql, pool: pools.Pool) -> PoolStatus:
        limits = await self._limit_reader.pool_limits(sql, pool)
        repositories, manifests = await pools.pool_counts(sql, pool.name)
        used = {STORAGE: pool.used, REPOSITORIES: repositories, MANIFESTS: manifests}
        return PoolStatus(
            pool,
            self._level(await self._limit_reader.pool_budget(sql, pool), pool.used),
            await pools.members_of(sql, pool.name),
            [ExplainedLimit(resource, limit, used[resource]) for resource, limit in limits.items()],
        )

    async def of_pool_with_shares(self, pool: pools.Pool) -> PoolStatus:
        async with self._db.snapshot() as sql:
            # It is read again, so that the total and the shares are of the same moment.
            status = await self.of_pool(sql, await pools.find_pool(sql, pool.name) or pool)
            return replace(status, shares=await pools.shares_of(sql, pool.name))

    async def explain(self, user: Did, repository: str = "") -> tuple[list[ExplainedLimit], list[PoolStatus]]:
        await self._update_meters()
        async with self._db.snapshot() as sql:
            entitlement = await self._limit_reader.entitlement(sql, user)
            usage = await read_usage(sql, user)
            used = {STORAGE: usage.used, REPOSITORIES: usage.repositories, MANIFESTS: usage.manifests}
            used[REPOSITORY_STORAGE] = await sql.value(
                "SELECT COALESCE(MAX(size), 0) FROM repositories WHERE user_did = $1 AND $2 IN ('', name)",
                user,
                repository,
            )
            used |= {resource: await meter(sql, user) for resource, meter in self._meters.items()}
            return (
                [
                    ExplainedLimit(name, resolve(entitlement, name, repository), used.get(name))
                    for name in USER_RESOURCES
                ],
                [await self.of_pool(sql, pool) for pool in await pools.pools_of(sql, user)],
            )

    async def forecast(
        self,
        user: Did,
        claimed: Mapping[Digest, Size],
        additional: Size,
        repository: str | None = None,
        manifests: Collection[Digest] = (),
    ) -> Forecast:
        """Whether these layers, further bytes and manifests would fit the user's limits and pools."""
        async with self._db.snapshot() as sql:
            sizes = {**claimed, **await stored_sizes(sql, claimed)}
            held = await held_digests(sql, user, claimed)
            new = {digest: size for digest, size in sizes.items() if digest not in held}
            new_manifests = len(await unrecorded(sql, user, manifests))
            growth = Growth(user, await read_usage(sql, user), new, additional, new_manifests)
            if repository is not None:
                growth = await into_repository(sql, growth, sizes, repository)
            entitlement = await self._limit_reader.entitlement(sql, user)
            demands = await demands_of(sql, self._limit_reader, growth)
            demands.append((largest_blob(entitlement), max(new.values(), default=0)))
        now = self._clock.now()
        refusing = (
            (each, added)
            for each, added in demands
            if each and each.mode == "hard" and not each.fits(added, now)
        )
        impact = min(growth.added, Size(MAX_SIZE))
        return Forecast(
            growth.usage.used, impact, resolve(entitlement, STORAGE).size, *next(refusing, (None, 0))
        )

    async def _tightest(self, shared: Sequence[pools.Pool], own_room: Size | None) -> Budget | None:
        budgets = [await self._limit_reader.pool_budget(self._db, pool) for pool in shared]
        hard = [each for each in budgets if each and each.mode == "hard"]
        tighter = [each for each in hard if own_room is None or max(0, each.limit - each.used) < own_room]
        return min(tighter, key=lambda each: each.limit - each.used, default=None)

    def _level(self, allowed: Budget | None, used: Size) -> StorageLevel:
        if allowed is None:
            return StorageLevel(used)
        now = self._clock.now()
        state = allowed.state(now, self._warning_percent)
        return StorageLevel(
            used, Size(allowed.limit), Size(allowed.ceiling(now)), state, allowed.grace_ends_at
        )
