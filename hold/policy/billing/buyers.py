"""What one user may buy, and which of their subscriptions are still worth paying for."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from hold.backends.db.base import Sql
from hold.base.clock import DAY, Clock
from hold.base.did import Did
from hold.base.errors import BadRequest, HoldError
from hold.base.quantities import NO_BYTES, Instant
from hold.policy.billing.benefits import NEVER, Benefit, benefits_of, grant_of, package_grant
from hold.policy.billing.causes import Cause
from hold.policy.billing.gains import UNLIMITED_PULLS, SharedLimit, why_no_gain
from hold.policy.billing.standing import Standing, Standings
from hold.policy.billing.views import Json
from hold.policy.quota.limit_reader import LimitReader
from hold.policy.quota.policy import Entitlement, Grant
from hold.policy.quota.pools import pool_counts, pools_of
from hold.policy.quota.resources import MANIFESTS, PHYSICAL_STORAGE, REPOSITORIES, STORAGE
from hold.records.blob_lifetime.totals import physical_bytes
from hold.records.blob_lifetime.uncollected import freed_by_all_trash
from hold.records.ledger.totals import Usage, read_usage
from hold.settings.billing import BillingSettings, Product
from hold.settings.pulls import PullSettings

# What ends this soon does not stand in the way of a purchase, so that a bank debit can arrive before it has ended.
_LAST_WEEK = 7 * DAY
_PERIODS = {"month": 31 * DAY, "year": 366 * DAY}


@dataclass(frozen=True)
class Buyer:
    """One user at one moment."""

    settings: BillingSettings
    now: Instant
    standing: Standing
    entitlement: Entitlement
    benefits: Sequence[Benefit]
    """Those in force."""
    shared: Sequence[SharedLimit]
    has_images: bool
    pulls_are_limited: bool

    def require_gain(self, kind: str, name: str) -> None:
        """Raises unless the user may pay for this, and it would help them."""
        if kind == "credits":
            self.standing.require_puller()
            # A writer with no images yet will have some to check.
            later = replace(self, has_images=self.has_images or not self.standing.lost_by)
            products = self.settings.products.values()
            if all(_refusal(partial(later.require_use_for, each)) for each in products):
                raise BadRequest("NothingToGain", "nothing that credits buy here would help you")
            return
        self.standing.require_pusher()
        if kind == "storage":
            grant, same = Grant("extra storage", extra={STORAGE: self.settings.extra_storage.unit}), []
        elif name in self.settings.packages:
            grant = package_grant(name, self.settings.packages[name])
            # Buying it again resumes such a subscription, or is refused by another name.
            same = [each.id for each in self.benefits if each.package == name and each.is_running]
        else:
            raise BadRequest("NothingToGain", f"this hold no longer has the package {name}")
        if reason := self._why_not(grant, self.now + _LAST_WEEK, same, self.shared):
            if not self._why_not(grant, NEVER - DAY, same, self.shared):
                reason += ". That ends, and you can buy this in its last week"
            raise BadRequest("NothingToGain", reason)

    def require_use_for(self, product: Product) -> None:
        self.standing.require_puller()
        reason = None
        if product.storage:
            self.standing.require_pusher()
            reason = self._why_not(
                Grant("boost", extra={STORAGE: product.storage}), self.now, (), self.shared
            )
        elif product.pulls:
            if not self.pulls_are_limited or self.entitlement.unlimited_pulls:
                reason = UNLIMITED_PULLS
        elif not self.has_images:
            reason = "you have no images to check"
        if reason:
            raise BadRequest("NothingToGain", reason)

    def unavailable(self) -> Iterator[Json]:
        """What is on offer but would be refused, as `io.atcr.hold.billingDefs#unavailable`."""
        settings = self.settings
        offers = [("package", name) for name, each in settings.packages.items() if each.price]
        offers += [("storage", "storage")] if settings.extra_storage.price else []
        offers += [("credits", name) for name in settings.credit_packages]
        checks = {offer: partial(self.require_gain, *offer) for offer in offers}
        checks |= {
            ("product", name): partial(self.require_use_for, each) for name, each in settings.products.items()
        }
        for (kind, name), check in checks.items():
            if reason := _refusal(check):
                yield {"kind": kind, "name": name, "reason": reason}

    def why_not_renew(self, subscription: Benefit, ending: Collection[str]) -> Cause | None:
        """Whether it would be of no use in all of its next period. The subscriptions in `ending` will not renew."""
        grant = grant_of(subscription, self.settings.packages)
        if grant is None:
            return "package_withdrawn"
        package = self.settings.packages.get(subscription.package or "")
        until = (subscription.expires_at or self.now) + _PERIODS[package.interval if package else "month"]
        # A pool that is full today can have room tomorrow, so only its limit counts here.
        limits = [SharedLimit(each.resource, each.pool, each.limit) for each in self.shared]
        return "no_gain" if self._why_not(grant, until, [subscription.id, *ending], limits) else None

    def _why_not(
        self, grant: Grant, at: Instant, ignored: Collection[str], shared: Sequence[SharedLimit]
    ) -> str | None:
        """Compares with what the user will still have at `at`."""
        lasting = [
            each for each in self.benefits if each.id not in ignored and (each.renews or each.ends_at > at)
        ]
        before = replace(
            self.entitlement,
            grants=[found for each in lasting if (found := grant_of(each, self.settings.packages))],
            overrides=[each for each in self.entitlement.overrides if (each.expires_at or NEVER) > at],
        )
        return why_no_gain(before, grant, shared, pulls_are_limited=self.pulls_are_limited)


def _refusal(check: Callable[[], None]) -> str | None:
    try:
        check()
    except HoldError as refusal:
        return refusal.message
    return None


@dataclass(frozen=True)
class Buyers:
    clock: Clock
    settings: BillingSettings
    pulls: PullSettings
    limit_reader: LimitReader
    standings: Standings

    async def of(self, sql: Sql, user: Did) -> Buyer:
        now, usage = self.clock.now(), await read_usage(sql, user)
        return Buyer(
            self.settings,
            now,
            await self.standings.of(sql, user),
            await self.limit_reader.entitlement(sql, user),
            await benefits_of(sql, user, "ends_at > $2", now),
            await self._shared_limits(sql, user, usage),
            has_images=bool(await sql.one("SELECT 1 FROM blob_refs WHERE user_did = $1 LIMIT 1", user)),
            pulls_are_limited=self.pulls.policy != "off" and self.pulls.authenticated is not None,
        )

    async def _shared_limits(self, sql: Sql, user: Did, usage: Usage) -> list[SharedLimit]:
        own = {STORAGE: usage.used, REPOSITORIES: usage.repositories, MANIFESTS: usage.manifests}
        found = []
        for pool in await pools_of(sql, user):
            repositories, manifests = await pool_counts(sql, pool.name)
            used = {STORAGE: pool.used, REPOSITORIES: repositories, MANIFESTS: manifests}
            for resource, limit in (await self.limit_reader.pool_limits(sql, pool)).items():
                if limit.value is not None and limit.mode == "hard":
                    found.append(SharedLimit(resource, pool.name, limit.value, used[resource], own[resource]))
        limit = self.limit_reader.hold_limit(PHYSICAL_STORAGE)
        if limit.value is not None and limit.mode == "hard":
            whole = SharedLimit(STORAGE, None, limit.value, await physical_bytes(sql), usage.used)
            if whole.is_full:  # The trash makes way for uploads.
                whole = whole._replace(
                    used=whole.used - sum((await freed_by_all_trash(sql)).values(), NO_BYTES)
                )
            found.append(whole)
        return found
