"""Following usage as it changes, to keep pool totals and daily history, to time grace, and to send alerts.

To "review" a user or a pool is to compare its usage with its limits, and to send an alert if it has crossed a
threshold, or entered or left grace, since the last review.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import replace

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock, format_instant
from hold.base.did import Did
from hold.base.quantities import Size
from hold.policy.alerts.service import Alert
from hold.policy.quota import pools
from hold.policy.quota.budget import Budget
from hold.policy.quota.history import HOLD_PHYSICAL, HOLD_USED, last_noted, note_usage
from hold.policy.quota.limit_alerts import LimitAlerts, LimitName, Reached, limit_alert, user_or_none
from hold.policy.quota.limit_reader import LimitReader, budget
from hold.policy.quota.overrides import POOL_PREFIX, delete_expired
from hold.policy.quota.policy import Entitlement, resolve
from hold.policy.quota.resources import (
    CREW,
    MANIFESTS,
    PHYSICAL_STORAGE,
    REPOSITORIES,
    REPOSITORY_STORAGE,
    STORAGE,
)
from hold.policy.quota.threshold_state import (
    ThresholdState,
    in_grace_since,
    read_threshold_state,
    write_threshold_state,
)
from hold.records.audit import audit
from hold.records.blob_lifetime.totals import physical_bytes
from hold.records.crew.members import Member, count_members
from hold.records.ledger.totals import Plan, Usage, read_usage, total_used
from hold.records.pds.writer import Change
from hold.settings import Settings


class UsageTracker:
    def __init__(
        self, db: Database, clock: Clock, limit_reader: LimitReader, alerts: LimitAlerts, settings: Settings
    ) -> None:
        self._db = db
        self._clock = clock
        self._limit_reader = limit_reader
        self._alerts = alerts
        self._grace_period = settings.quota.grace_period

    async def on_ledger_change(self, change: Change, plan: Plan) -> None:
        if not plan.repositories_after:
            return
        tx, user, usage = change.tx, plan.user, plan.usage_after
        entitlement = await self._limit_reader.entitlement(tx, user)
        sizes = {name: repository.size for name, repository in plan.repositories_after.items()}
        await self._alerts.compare(tx, user, _user_budgets(entitlement, usage, sizes))
        if plan.gained or plan.lost:
            await note_usage(tx, user, usage.used, change.now)
            await self._compare(tx, user, await self._user_budget(tx, user, entitlement, usage.used))
        for pool in await pools.pools_of(tx, user):
            gained = await pools.unshared_bytes(tx, pool.name, user, plan.gained)
            await pools.add_usage(
                tx, pool.name, gained - await pools.unshared_bytes(tx, pool.name, user, plan.lost)
            )
            await self.review_pool(tx, pool.name)

    async def on_member_change(self, change: Change, before: Member | None, member: Member) -> None:
        await self.review(change.tx, member.did)
        if before is None and (crew := await self._crew_budget(change.tx)):
            # Nothing is reviewed when a member leaves, so first note how many there were before this one.
            for members in (crew.used - 1, crew.used):
                await self._alerts.compare(
                    change.tx, HOLD_PHYSICAL, {LimitName(CREW): replace(crew, used=members)}
                )

    async def review(self, tx: Tx, subject: str) -> None:
        """Call it in any transaction that changes a user's or a pool's limit."""
        await self._compare(tx, subject, await self._budget(tx, subject))
        await self._alerts.compare(tx, subject, await self._changed_budgets(tx, subject))

    async def review_pool(self, tx: Tx, name: str) -> None:
        if pool := await pools.find_pool(tx, name):
            await note_usage(tx, pool.subject, pool.used, self._clock.now())
            await self.review(tx, pool.subject)

    async def after_rebuild(self, tx: Tx) -> None:
        """Catch up after the ledger's totals were rebuilt, because a rebuild does not call `on_ledger_change`."""
        for user, used in await tx.all("SELECT user_did, used FROM usage"):
            await note_usage(tx, user, used, self._clock.now())
        for name in await tx.column("SELECT name FROM pools"):
            await pools.recount_pool(tx, name)
            await self.review_pool(tx, name)

    async def tick(self) -> None:
        """Handle overrides and grace periods that have run out, and record the usage of the whole hold."""
        now = self._clock.now()
        async with self._db.snapshot() as snapshot:
            used = await total_used(snapshot)
        async with self._db.write() as tx:
            expired = await delete_expired(tx, now)
            for listed in expired:
                await audit(
                    tx, now, None, "override.expired", user_or_none(listed.subject), **listed.to_json()
                )
            due = await in_grace_since(tx, now - self._grace_period) if self._grace_period else []
            for subject in {*due, *(listed.subject for listed in expired), HOLD_PHYSICAL}:
                await self.review(tx, subject)
            for subject, total in ((HOLD_USED, used), (HOLD_PHYSICAL, await physical_bytes(tx))):
                if total != await last_noted(tx, subject, now):
                    await note_usage(tx, subject, total, now)

    async def review_everyone(self) -> None:
        """After the policy has changed, and now and then in case anything was missed."""
        async with self._db.snapshot() as snapshot:
            miscounted = await pools.miscounted_pools(snapshot)
            subjects = await snapshot.column(
                f"""SELECT user_did FROM usage UNION SELECT subject FROM quota_marks
                    UNION SELECT '{POOL_PREFIX}' || name FROM pools"""
            )
        for name in miscounted:
            async with self._db.write() as tx:
                await pools.recount_pool(tx, name)
                await self.review_pool(tx, name)
        for subject in subjects:
            state = await read_threshold_state(self._db, subject)
            storage_changed = self._threshold_state(await self._budget(self._db, subject), state) != state
            if storage_changed or await self._changed_budgets(self._db, subject):
                async with self._db.write() as tx:
                    await self.review(tx, subject)
            await asyncio.sleep(0)

    async def _budget(self, sql: Sql, subject: str) -> Budget | None:
        if subject == HOLD_PHYSICAL:
            return budget(
                PHYSICAL_STORAGE, self._limit_reader.hold_limit(PHYSICAL_STORAGE), await physical_bytes(sql)
            )
        if subject.startswith(POOL_PREFIX):
            pool = await pools.find_pool(sql, subject.removeprefix(POOL_PREFIX))
            return await self._limit_reader.pool_budget(sql, pool) if pool else None
        user = Did(subject)
        entitlement = await self._limit_reader.entitlement(sql, user)
        return await self._user_budget(sql, user, entitlement, (await read_usage(sql, user)).used)

    async def _user_budget(self, sql: Sql, user: Did, entitlement: Entitlement, used: Size) -> Budget | None:
        return await self._limit_reader.storage_budget(sql, user, resolve(entitlement, STORAGE), used)

    async def _crew_budget(self, sql: Sql) -> Budget | None:
        limit = self._limit_reader.hold_limit(CREW)
        return None if limit.value is None else budget(CREW, limit, await count_members(sql) - 1)

    async def _changed_budgets(self, sql: Sql, subject: str) -> dict[LimitName, Budget | None]:
        """The subject's limits other than storage, where they have reached another threshold than is stored."""
        stored, budgets = await self._alerts.stored(sql, subject), await self._other_budgets(sql, subject)
        return {
            name: budgets.get(name)
            for name in (*budgets, *stored)
            if self._alerts.reached(budgets.get(name)) != stored.get(name, Reached())
        }

    async def _other_budgets(self, sql: Sql, subject: str) -> Mapping[LimitName, Budget | None]:
        if subject == HOLD_PHYSICAL:
            return {LimitName(CREW): await self._crew_budget(sql)}
        if user := user_or_none(subject):
            rows = await sql.all("SELECT name, size FROM repositories WHERE user_did = $1", user)
            entitlement = await self._limit_reader.entitlement(sql, user)
            return _user_budgets(entitlement, await read_usage(sql, user), {row[0]: row[1] for row in rows})
        pool = await pools.find_pool(sql, subject.removeprefix(POOL_PREFIX))
        if pool is None:
            return {}
        limits, counts = (
            await self._limit_reader.pool_limits(sql, pool),
            await pools.pool_counts(sql, pool.name),
        )
        return {
            LimitName(resource): budget(resource, limits[resource], used, pool=pool.name)
            for resource, used in zip((REPOSITORIES, MANIFESTS), counts, strict=True)
        }

    def _threshold_state(self, allowed: Budget | None, before: ThresholdState) -> ThresholdState:
        if allowed is None:
            return ThresholdState()
        now, over = self._clock.now(), allowed.used > allowed.limit
        ceiling = allowed.ceiling(now)
        # Usage that jumps straight past the ceiling starts no grace. But grace that has begun goes on even if
        # usage then passes the ceiling.
        in_grace = over and ceiling > allowed.limit and (before.in_grace or allowed.used <= ceiling)
        return ThresholdState(
            *self._alerts.reached(allowed),
            (before.over_since or now) if over else None,
            int(in_grace),
        )

    async def _compare(self, tx: Tx, subject: str, allowed: Budget | None) -> None:
        before = await read_threshold_state(tx, subject)
        after = self._threshold_state(allowed, before)
        if after == before:
            return
        await write_threshold_state(tx, subject, after)
        if allowed is None:
            return
        await self._alerts.alert_crossings(tx, subject, allowed, Reached(*before[:2]), Reached(*after[:2]))
        if after.in_grace != before.in_grace and after.over_since is not None:
            await self._alerts.tell_everyone(
                tx, subject, _grace_alert(subject, allowed, started=bool(after.in_grace))
            )


def _user_budgets(
    entitlement: Entitlement, usage: Usage, repositories: Mapping[str, Size]
) -> dict[LimitName, Budget]:
    """Only the limits that are set, apart from storage."""
    used = {LimitName(REPOSITORIES): usage.repositories, LimitName(MANIFESTS): usage.manifests}
    used |= {LimitName(REPOSITORY_STORAGE, name): size for name, size in repositories.items()}
    return {
        name: allowed
        for name, amount in used.items()
        if (
            allowed := budget(
                name.resource, resolve(entitlement, *name), amount, repository=name.scope or None
            )
        )
    }


def _grace_alert(subject: str, allowed: Budget, *, started: bool) -> Alert:
    if not started:
        return limit_alert(
            "quota.grace_ended", subject, allowed, "is out of grace, and is now held to its limit"
        )
    ends = {} if allowed.grace_ends_at is None else {"graceEndsAt": format_instant(allowed.grace_ends_at)}
    return limit_alert("quota.grace_started", subject, allowed, "is over its limit, and in grace", **ends)
