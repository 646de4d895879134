"""Alerts for a user, a pool or the hold that has reached a share of a limit. Each crossing is alerted once.

Storage also has grace, so `usage_tracker.py` stores its state. For every other limit that is done here.
"""

from collections.abc import Mapping
from typing import NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.clock import Clock
from hold.base.did import Did, is_did
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.quota import pools
from hold.policy.quota.budget import Budget
from hold.policy.quota.resources import DOWNLOADS, STORAGE, format_amount
from hold.records.audit import audit
from hold.settings.alerts import AlertSettings


class Reached(NamedTuple):
    """The highest thresholds reached, in percent."""

    own: int = 0
    operator: int = 0


class LimitName(NamedTuple):
    resource: str
    scope: str = ""
    """The repository or the month that the limit is for."""


class LimitAlerts:
    def __init__(self, clock: Clock, alerts: Alerts, settings: AlertSettings) -> None:
        self._clock = clock
        self._alerts = alerts
        self._thresholds = (settings.thresholds, settings.operator_thresholds)

    def reached(self, allowed: Budget | None) -> Reached:
        if allowed is None:
            return Reached()
        return Reached(*(max(filter(allowed.has_reached, each), default=0) for each in self._thresholds))

    async def stored(self, sql: Sql, subject: str) -> dict[LimitName, Reached]:
        """What was last reached of each limit. Downloads are left out, as only a download compares them."""
        rows = await sql.all(
            """SELECT resource, scope, own_threshold, operator_threshold FROM quota_thresholds
               WHERE subject = $1 AND resource <> $2""",
            subject,
            DOWNLOADS,
        )
        return {LimitName(*row[:2]): Reached(*row[2:]) for row in rows}

    async def compare(self, tx: Tx, subject: str, budgets: Mapping[LimitName, Budget | None]) -> None:
        """Store how much of these limits is used, and alert what has been crossed since the last comparison."""
        where = "WHERE subject = $1 AND resource = $2 AND scope = $3"
        for name, allowed in budgets.items():
            row = await tx.one(
                f"SELECT own_threshold, operator_threshold FROM quota_thresholds {where}", subject, *name
            )
            before, after = Reached(*row or ()), self.reached(allowed)
            if after == before:
                continue
            await tx.run(f"DELETE FROM quota_thresholds {where}", subject, *name)
            if allowed and any(after):
                await tx.run(
                    """INSERT INTO quota_thresholds (subject, resource, scope, own_threshold, operator_threshold)
                       VALUES ($1, $2, $3, $4, $5)""",
                    *(subject, *name, *after),
                )
                await self.alert_crossings(tx, subject, allowed, before, after)

    async def alert_crossings(
        self, tx: Tx, subject: str, allowed: Budget, before: Reached, after: Reached
    ) -> None:
        if after.own > before.own:
            await self._tell_owners(tx, subject, _threshold_alert(subject, allowed, after.own))
        if after.operator > before.operator:
            await self._alerts.to_operator(tx, _threshold_alert(subject, allowed, after.operator))

    async def tell_everyone(self, tx: Tx, subject: str, alert: Alert) -> None:
        await self._tell_owners(tx, subject, alert)
        await self._alerts.to_operator(tx, alert)

    async def _tell_owners(self, tx: Tx, subject: str, alert: Alert) -> None:
        user = user_or_none(subject)
        await audit(tx, self._clock.now(), None, alert.kind, user, **alert.data)
        for owner in [user] if user else await pools.members_of(tx, alert.data.get("pool", "")):
            await self._alerts.to_user(tx, owner, alert)


async def forget_download_thresholds(tx: Tx, before_month: str) -> None:
    await tx.run("DELETE FROM quota_thresholds WHERE resource = $1 AND scope < $2", DOWNLOADS, before_month)


def user_or_none(subject: str) -> Did | None:
    return subject if is_did(subject) else None


def limit_alert(kind: str, subject: str, allowed: Budget, news: str, **data: object) -> Alert:
    user = user_or_none(subject)
    who = user or (f"Pool {allowed.pool!r}" if allowed.pool else "The hold")
    used, limit = (format_amount(allowed.resource, amount) for amount in (allowed.used, allowed.limit))
    return Alert(
        kind,
        f"{who} {news}: {used} of {limit}",
        {**({"userDid": user} if user else {}), **allowed.fields(), **data},
    )


def _threshold_alert(subject: str, allowed: Budget, percent: int) -> Alert:
    which = (
        "" if allowed.resource == STORAGE else f" for {allowed.resource if allowed.pool else allowed.title}"
    )
    return limit_alert(
        "quota.threshold", subject, allowed, f"has reached {percent}% of its limit{which}", threshold=percent
    )
