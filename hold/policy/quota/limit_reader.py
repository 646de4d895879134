"""Reads from the database and the settings what the pure functions in `policy.py` and `budget.py` need."""

from collections.abc import Collection, Sequence
from typing import Protocol

from hold.backends.db.base import Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.quantities import Instant, Size
from hold.policy.quota.budget import Budget
from hold.policy.quota.overrides import live_overrides
from hold.policy.quota.policy import Entitlement, Grant, Limit, resolve, resolve_shared
from hold.policy.quota.pools import Pool
from hold.policy.quota.resources import BLOB_SIZE, POOL_RESOURCES, STORAGE
from hold.policy.quota.threshold_state import read_threshold_state
from hold.records.crew.access import Access
from hold.records.crew.tiers import Tiers
from hold.settings.quota import Mode, QuotaSettings
from hold.settings.tiers import TierTable


class GrantSource(Protocol):
    async def grants(self, sql: Sql, user: Did, now: Instant) -> Sequence[Grant]:
        """The user's grants that are in force at `now`. This is called at every push."""

    async def grantees(self, sql: Sql, now: Instant) -> Collection[Did]:
        """Every user who may have a grant in force at `now`."""

    def tiers_granted(self) -> Collection[str]:
        """The names of the tiers that this source's packages grant."""


class LimitReader:
    def __init__(
        self,
        clock: Clock,
        access: Access,
        tiers: Tiers,
        settings: QuotaSettings,
        grant_sources: Sequence[GrantSource],
    ) -> None:
        self.grant_sources = grant_sources
        self._clock = clock
        self._access = access
        self._tiers = tiers
        self._settings = settings

    @property
    def table(self) -> TierTable:
        return self._tiers.table

    def plain_entitlement(self, member_tier: str | None) -> Entitlement:
        """The entitlement of a member who has no overrides and no grants."""
        return Entitlement(self._tiers.table, self._settings.mode, self._settings.enabled, False, member_tier)

    async def entitlement(self, sql: Sql, user: Did) -> Entitlement:
        table, settings, now = self._tiers.table, self._settings, self._clock.now()
        if self._access.is_captain(user):
            return Entitlement(table, settings.mode, is_captain=True)
        tier = await sql.value("SELECT tier FROM crew WHERE did = $1", user)
        grants = [grant for source in self.grant_sources for grant in await source.grants(sql, user, now)]
        overrides = await live_overrides(sql, user, now)
        return Entitlement(table, settings.mode, settings.enabled, False, tier, grants, overrides)

    async def pool_limits(self, sql: Sql, pool: Pool) -> dict[str, Limit]:
        overrides = await live_overrides(sql, pool.subject, self._clock.now())
        mode = self._mode(pool.mode)
        return {
            resource: resolve_shared(
                f"pool {pool.name}", pool.limits.get(resource), mode, overrides, resource
            )
            for resource in POOL_RESOURCES
        }

    def hold_limit(self, resource: str) -> Limit:
        return resolve_shared(
            "the hold's limit", self._tiers.table.limits.get(resource), self._mode(None), (), resource
        )

    async def storage_budget(
        self, sql: Sql, subject: str, limit: Limit, used: Size, pool: str | None = None
    ) -> Budget | None:
        """Storage is the one resource that has grace."""
        if limit.value is None:
            return None
        percent, period = self._settings.grace_percent, self._settings.grace_period
        ends_at = None
        if percent and period and used > limit.value:
            # `over_since` may not be recorded yet, as when an override has only just expired. Grace then starts now.
            ends_at = ((await read_threshold_state(sql, subject)).over_since or self._clock.now()) + period
        return Budget(STORAGE, limit.value, limit.mode, used, pool, None, percent, ends_at)

    async def pool_budget(self, sql: Sql, pool: Pool) -> Budget | None:
        limit = (await self.pool_limits(sql, pool))[STORAGE]
        return await self.storage_budget(sql, pool.subject, limit, pool.used, pool.name)

    def _mode(self, own: Mode | None) -> Mode:
        return (own or self._settings.mode) if self._settings.enabled else "disabled"


def budget(
    resource: str, limit: Limit, used: int, *, pool: str | None = None, repository: str | None = None
) -> Budget | None:
    """None where there is no limit."""
    return None if limit.value is None else Budget(resource, limit.value, limit.mode, used, pool, repository)


def largest_blob(entitlement: Entitlement) -> Budget | None:
    """An upload names no repository, so it gets the most that any of the user's repositories allows."""
    repositories = {"", *(override.repository for override in entitlement.overrides)}
    limits = [resolve(entitlement, BLOB_SIZE, repository) for repository in repositories]
    if any(limit.value is None or limit.mode != "hard" for limit in limits):
        return None
    return budget(BLOB_SIZE, max(limits, key=lambda limit: limit.value or 0), 0)
