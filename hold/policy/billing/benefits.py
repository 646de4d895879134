"""Benefits: the packages, extra storage and storage boosts that raise a user's limits.

A benefit stops counting as soon as its `ends_at` has passed, with no job needed. It never changes the crew record.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import structlog

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.base.quantities import Instant, Size
from hold.base.units import MAX_SIZE, format_size
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.billing.views import Json, view
from hold.policy.quota.limit_reader import LimitReader
from hold.policy.quota.policy import Grant, Override, resolve
from hold.policy.quota.resources import STORAGE
from hold.policy.quota.usage_tracker import UsageTracker
from hold.records.audit import audit
from hold.settings.billing import Package

log = structlog.get_logger()

NEVER = Instant(MAX_SIZE)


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
        f"""INSERT INTO billing_benefits ({_COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
            ON CONFLICT (id) DO UPDATE
            SET ends_at = $5, expires_at = $6, package = $7, bytes = $8, status = $9, renews = $10""",
        *benefit,
    )


@dataclass(frozen=True)
class BenefitGrants:
    """The benefits in force, in the form in which quotas read them."""

    packages: Mapping[str, Package]

    async def grants(self, sql: Sql, user: Did, now: Instant) -> Sequence[Grant]:
        grants = []
        for benefit in await benefits_of(sql, user, "ends_at > $2", now):
            if benefit.bytes:
                grants.append(Grant(benefit.title, extra={STORAGE: benefit.bytes}))
            elif package := self.packages.get(benefit.package or ""):
                raised = [Override(name, "max", value) for name, value in package.overrides.given().items()]
                grants.append(Grant(benefit.title, package.tier, raised))
        return grants

    async def grantees(self, sql: Sql, now: Instant) -> Collection[Did]:
        return await sql.column("SELECT DISTINCT user_did FROM billing_benefits WHERE ends_at > $1", now)

    def tiers_granted(self) -> Collection[str]:
        return {package.tier for package in self.packages.values() if package.tier}


@dataclass(frozen=True)
class Benefits:
    db: Database
    clock: Clock
    packages: Mapping[str, Package]
    limit_reader: LimitReader
    usage_tracker: UsageTracker
    alerts: Alerts

    async def require_limited_storage(self, sql: Sql, user: Did) -> None:
        if resolve(await self.limit_reader.entitlement(sql, user), STORAGE).value is None:
            raise BadRequest("NothingToGain", "your storage is already unlimited")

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
            detail = view(origin=benefit.origin, package=benefit.package, bytes=benefit.bytes)
            await audit(tx, now, None, action, user, **detail)
            if not started:
                summary = f"Your {benefit.title} has ended. Nothing was deleted."
                await self.alerts.to_user(tx, user, Alert(action, summary, {"userDid": user, **detail}))
        await self.usage_tracker.review(tx, user)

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
