"""Following usage as it changes, to keep pool totals and daily history, to time grace, and to send alerts.

To "review" a user or a pool is to compare its usage with its storage limit, and to send an alert if it has crossed
a threshold, or entered or left grace, since the last review.
"""

import asyncio
from collections.abc import Sequence

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock, format_instant
from hold.base.did import Did, is_did
from hold.base.quantities import Size
from hold.base.units import format_size
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.quota import pools
from hold.policy.quota.budget import Budget
from hold.policy.quota.history import HOLD_PHYSICAL, HOLD_USED, last_noted, note_usage
from hold.policy.quota.limit_reader import LimitReader, budget
from hold.policy.quota.overrides import POOL_PREFIX, delete_expired
from hold.policy.quota.policy import resolve
from hold.policy.quota.resources import PHYSICAL_STORAGE, STORAGE
from hold.policy.quota.threshold_state import (
    ThresholdState,
    in_grace_since,
    read_threshold_state,
    write_threshold_state,
)
from hold.records.audit import audit
from hold.records.blob_lifetime.totals import physical_bytes
from hold.records.crew.members import Member
from hold.records.ledger.totals import Plan, read_usage, total_used
from hold.records.pds.writer import Change
from hold.settings import Settings


class UsageTracker:
    def __init__(
        self, db: Database, clock: Clock, limit_reader: LimitReader, alerts: Alerts, settings: Settings
    ) -> None:
        self._db = db
        self._clock = clock
        self._limit_reader = limit_reader
        self._alerts = alerts
        self._own_thresholds = settings.alerts.thresholds
        self._operator_thresholds = settings.alerts.operator_thresholds
        self._grace_period = settings.quota.grace_period

    async def on_ledger_change(self, change: Change, plan: Plan) -> None:
        if not (plan.gained or plan.lost):
            return
        tx, user = change.tx, plan.user
        await note_usage(tx, user, plan.usage_after.used, change.now)
        await self._compare(tx, user, await self._user_budget(tx, user, plan.usage_after.used))
        for pool in await pools.pools_of(tx, user):
            gained = await pools.unshared_bytes(tx, pool.name, user, plan.gained)
            if difference := gained - await pools.unshared_bytes(tx, pool.name, user, plan.lost):
                await pools.add_usage(tx, pool.name, difference)
                await self.review_pool(tx, pool.name)

    async def on_member_change(self, change: Change, before: Member | None, member: Member) -> None:
        await self.review(change.tx, member.did)

    async def review(self, tx: Tx, subject: str) -> None:
        """Call it in any transaction that changes a user's or a pool's limit."""
        await self._compare(tx, subject, await self._budget(tx, subject))

    async def review_pool(self, tx: Tx, name: str) -> None:
        if pool := await pools.find_pool(tx, name):
            await note_usage(tx, pool.subject, pool.used, self._clock.now())
            await self._compare(tx, pool.subject, await self._limit_reader.pool_budget(tx, pool))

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
                    tx, now, None, "override.expired", _user_or_none(listed.subject), **listed.to_json()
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
            if self._threshold_state(await self._budget(self._db, subject), state) != state:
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
        return await self._user_budget(sql, user, (await read_usage(sql, user)).used)

    async def _user_budget(self, sql: Sql, user: Did, used: Size) -> Budget | None:
        limit = resolve(await self._limit_reader.entitlement(sql, user), STORAGE)
        return await self._limit_reader.storage_budget(sql, user, limit, used)

    def _threshold_state(self, allowed: Budget | None, before: ThresholdState) -> ThresholdState:
        if allowed is None:
            return ThresholdState()
        now, over = self._clock.now(), allowed.used > allowed.limit
        ceiling = allowed.ceiling(now)
        # Usage that jumps straight past the ceiling starts no grace. But grace that has begun goes on even if
        # usage then passes the ceiling.
        in_grace = over and ceiling > allowed.limit and (before.in_grace or allowed.used <= ceiling)
        return ThresholdState(
            _highest_reached(allowed, self._own_thresholds),
            _highest_reached(allowed, self._operator_thresholds),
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
        if after.own_threshold > before.own_threshold:
            await self._tell_owners(tx, subject, _threshold_alert(subject, allowed, after.own_threshold))
        if after.operator_threshold > before.operator_threshold:
            await self._alerts.to_operator(tx, _threshold_alert(subject, allowed, after.operator_threshold))
        if after.in_grace != before.in_grace and after.over_since is not None:
            alert = _grace_alert(subject, allowed, started=bool(after.in_grace))
            await self._tell_owners(tx, subject, alert)
            await self._alerts.to_operator(tx, alert)

    async def _tell_owners(self, tx: Tx, subject: str, alert: Alert) -> None:
        user = _user_or_none(subject)
        await audit(tx, self._clock.now(), None, alert.kind, user, **alert.data)
        for owner in [user] if user else await pools.members_of(tx, alert.data.get("pool", "")):
            await self._alerts.to_user(tx, owner, alert)


def _user_or_none(subject: str) -> Did | None:
    return subject if is_did(subject) else None


def _highest_reached(allowed: Budget, thresholds: Sequence[int]) -> int:
    return max(filter(allowed.has_reached, thresholds), default=0)


def _alert(kind: str, subject: str, allowed: Budget, news: str, **data: object) -> Alert:
    user = _user_or_none(subject)
    who = user or (f"Pool {allowed.pool!r}" if allowed.pool else "The hold")
    summary = f"{who} {news}: {format_size(allowed.used)} of {format_size(allowed.limit)}"
    return Alert(kind, summary, {**({"userDid": user} if user else {}), **allowed.fields(), **data})


def _threshold_alert(subject: str, allowed: Budget, percent: int) -> Alert:
    return _alert(
        "quota.threshold", subject, allowed, f"has reached {percent}% of its limit", threshold=percent
    )


def _grace_alert(subject: str, allowed: Budget, *, started: bool) -> Alert:
    if not started:
        return _alert("quota.grace_ended", subject, allowed, "is out of grace, and is now held to its limit")
    ends = {} if allowed.grace_ends_at is None else {"graceEndsAt": format_instant(allowed.grace_ends_at)}
    return _alert("quota.grace_started", subject, allowed, "is over its limit, and in grace", **ends)
