"""Benefits: the packages, extra storage and storage boosts that raise a user's limits.

A benefit stops counting as soon as its `ends_at` has passed, with no job needed. It never changes the crew record.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import structlog

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import DAY, Clock
from hold.base.did import Did
from hold.base.quantities import Instant, Size
from hold.base.text import counted
from hold.base.units import MAX_SIZE, format_size
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.billing.causes import REASONS, Cause
from hold.policy.billing.views import Json, view
from hold.policy.quota.policy import Grant, Override
from hold.policy.quota.resources import STORAGE
from hold.policy.quota.usage_tracker import UsageTracker
from hold.records.audit import audit
from hold.settings.billing import Package

log = structlog.get_logger()

NEVER = Instant(MAX_SIZE)
ENDED = ("canceled", "incomplete_expired")


class Benefit(NamedTuple):
    id: str
    user_did: Did
    origin: Literal["subscription", "operator", "credits"]
    created_at: Instant
    ends_at: Instant
    expires_at: Instant | None = None
    package: str | None = None
    bytes: Size | None = None
    status: str | None = None
    renews: int = 0
    customer: str | None = None
    processing: int = 0
    stopping_for: Cause | None = None
    stopped_for: Cause | None = None

    @property
    def is_running(self) -> bool:
        """Whether it is a subscription that has not ended at Stripe, even if it will not renew."""
        return self.origin == "subscription" and self.status not in ENDED

    @property
    def detail(self) -> Json:
        """What it is, for audit entries and alerts."""
        return view(origin=self.origin, package=self.package, bytes=self.bytes)

    @property
    def title(self) -> str:
        if self.package is not None:
            return f"package {self.package}"
        return (
            f"{'storage boost' if self.origin == 'credits' else 'extra storage'} of {format_size(self.bytes)}"
        )

    def to_json(self, now: Instant) -> Json:
        return view(
            id=self.id,
            origin=self.origin,
            package=self.package,
            bytes=self.bytes,
            active=self.ends_at > now,
            renews=bool(self.renews),
            status=self.status,
            processing=bool(self.processing) or None,
            stoppedBecause=REASONS.get(self.stopped_for) if self.stopped_for else None,
            expiresAt=self.expires_at,
            endsAt=None if self.ends_at in (0, NEVER) else self.ends_at,
        )


_COLUMNS = ", ".join(Benefit._fields)


async def benefits_of(sql: Sql, user: Did, condition: str = "1 = 1", *values: object) -> list[Benefit]:
    """Oldest first. The condition's arguments start at $2."""
    query = f"SELECT {_COLUMNS} FROM billing_benefits WHERE user_did = $1 AND ({condition})"
    return [Benefit(*row) for row in await sql.all(f"{query} ORDER BY created_at, id", user, *values)]


async def save_benefit(tx: Tx, benefit: Benefit) -> None:
    await tx.run(
        f"""INSERT INTO billing_benefits ({_COLUMNS})
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14) ON CONFLICT (id) DO UPDATE
            SET ends_at = $5, expires_at = $6, package = $7, bytes = $8, status = $9, renews = $10, processing = $12,
                stopped_for = CASE WHEN excluded.renews = 0 THEN billing_benefits.stopped_for END""",
        *benefit,
    )


def package_grant(name: str, package: Package) -> Grant:
    raised = [Override(resource, "max", value) for resource, value in package.overrides.given().items()]
    return Grant(f"package {name}", package.tier, raised)


def grant_of(benefit: Benefit, packages: Mapping[str, Package]) -> Grant | None:
    """None for a package that is no longer defined."""
    if benefit.package is None:
        return Grant(benefit.title, extra={STORAGE: benefit.bytes or 0})
    return package_grant(benefit.package, packages[benefit.package]) if benefit.package in packages else None


@dataclass(frozen=True)
class BenefitGrants:
    """The benefits in force, in the form in which quotas read them."""

    packages: Mapping[str, Package]

    async def grants(self, sql: Sql, user: Did, now: Instant) -> Sequence[Grant]:
        benefits = await benefits_of(sql, user, "ends_at > $2", now)
        return [grant for benefit in benefits if (grant := grant_of(benefit, self.packages))]

    async def grantees(self, sql: Sql, now: Instant) -> Collection[Did]:
        return await sql.column("SELECT DISTINCT user_did FROM billing_benefits WHERE ends_at > $1", now)

    def tiers_granted(self) -> Collection[str]:
        return {package.tier for package in self.packages.values() if package.tier}


@dataclass(frozen=True)
class Benefits:
    db: Database
    clock: Clock
    packages: Mapping[str, Package]
    usage_tracker: UsageTracker
    alerts: Alerts

    async def first_credits(self, tx: Tx, user: Did, name: str) -> int:
        """Note that the user has taken a package. Returns its credits the first time, and 0 ever after."""
        first = await tx.run(
            "INSERT INTO billing_packages_taken (user_did, package) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            user,
            name,
        )
        return self.packages[name].credits if first and name in self.packages else 0

    async def report_changes(self, tx: Tx, user: Did) -> None:
        """Report the benefits that have started or ended. Call it in any transaction that changes a user's benefits."""
        now = self.clock.now()
        changed = "(announced = 0 AND ends_at > $2) OR (announced = 1 AND ends_at <= $2)"
        for benefit in await benefits_of(tx, user, changed, now):
            started = benefit.ends_at > now
            await tx.run("UPDATE billing_benefits SET announced = $1 WHERE id = $2", int(started), benefit.id)
            action = "billing.started" if started else "billing.ended"
            detail = benefit.detail
            await audit(tx, now, None, action, user, **detail)
            if not started:
                summary = f"Your {benefit.title} has ended. Nothing was deleted."
                await self.alerts.to_user(tx, user, Alert(action, summary, {"userDid": user, **detail}))
        await self.usage_tracker.review(tx, user)

    async def report_stops(self, tx: Tx, user: Did) -> None:
        """Report the renewals that the hold asked Stripe to stop, and that have now stopped."""
        for benefit in await benefits_of(tx, user, "renews = 0"):
            if (cause := benefit.stopping_for) is None:
                continue
            statement = "UPDATE billing_benefits SET stopping_for = NULL, stopped_for = $2 WHERE id = $1"
            await tx.run(statement, benefit.id, cause)
            now = self.clock.now()
            paid_until = benefit.expires_at if benefit.ends_at > now else None
            detail = view(**benefit.detail, cause=cause, expiresAt=paid_until)
            await audit(tx, now, None, "billing.renewal_stopped", user, **detail)
            summary = f"The {benefit.title} of {user} will not renew, because {REASONS[cause]}."
            alert = Alert(
                "billing.renewal_stopped", summary, {"userDid": user, **detail, "reason": REASONS[cause]}
            )
            await self.alerts.to_user(tx, user, alert)
            await self.alerts.to_operator(tx, alert)

    async def warn_of_unattended_subscriptions(self) -> None:
        """For a hold with no Stripe key. Stripe goes on charging for periods that the hold will never hear of."""
        if count := (await self.db.scan("SELECT COUNT(*) FROM billing_benefits WHERE renews = 1"))[0][0]:
            log.warning(
                "subscriptions still renew, but billing.stripe_secret_key is not set", subscriptions=count
            )
            summary = (
                f"Stripe may still be charging for {counted(count, 'subscription')}, and the hold has no key."
            )
            async with self.db.write() as tx:
                if await self.alerts.once(tx, "billing.unattended", DAY):
                    await self.alerts.to_operator(
                        tx, Alert("billing.unattended", summary, {"subscriptions": count})
                    )

    async def announce_lapses(self) -> None:
        lapsed = "SELECT DISTINCT user_did FROM billing_benefits WHERE announced = 1 AND ends_at <= $1"
        for user in await self.db.column(lapsed, self.clock.now()):
            async with self.db.write() as tx:
                await self.report_changes(tx, user)

    async def warn_of_unknown_packages(self) -> None:
        for package, users in await self.db.scan(
            """SELECT package, COUNT(*) FROM billing_benefits
               WHERE ends_at > $1 AND package IS NOT NULL AND NOT (package = ANY($2)) GROUP BY package""",
            self.clock.now(),
            list(self.packages),
        ):
            log.warning(
                "users hold a package that is not defined, so it gives nothing", name=package, users=users
            )
