"""Reading the tiers again while serving. A file that cannot be used leaves the old policy in force."""

from dataclasses import asdict, dataclass

import orjson
import structlog

from hold.audit import audit
from hold.clock import Clock
from hold.crew.tiers import Tiers
from hold.db.base import Database, Tx
from hold.db.facts import read_fact, write_fact
from hold.errors import BadRequest, HoldError, SetupError
from hold.quota.terms import Terms
from hold.quota.watch import Watch
from hold.settings.quota import QuotaSettings
from hold.settings.tiers import TierTable, load_tiers

log = structlog.get_logger()

_POLICY_FACT = "quota_policy"
_NAMED = 20


@dataclass(frozen=True)
class PolicyFile:
    db: Database
    clock: Clock
    tiers: Tiers
    terms: Terms
    watch: Watch
    settings: QuotaSettings

    @property
    def policy(self) -> str:
        """The policy in force as JSON. Replicas with the same policy give the same text."""
        table, settings = self.tiers.table, self.settings
        policy = {
            "tiers": [asdict(tier) for tier in table.tiers],
            "default_tier": table.default and table.default.name,
            "default_limit": table.default_limit,
            "limits": table.limits,
            **{
                name: getattr(settings, name) for name in ("enabled", "mode", "grace_percent", "grace_period")
            },
        }
        return orjson.dumps(policy, option=orjson.OPT_SORT_KEYS).decode()

    async def reload(self, actor: str | None) -> TierTable:
        if self.settings.file is None:
            raise BadRequest(
                "InvalidPolicy", "this hold started with no quota file: set quota.file, and restart"
            )
        try:
            table = load_tiers(self.settings)
        except SetupError as error:
            raise BadRequest("InvalidPolicy", f"the old policy stays: {error}") from None
        old = self.tiers.table
        try:
            async with self.db.write() as tx:
                await self._require_unused(
                    tx, {tier.name for tier in old.tiers} - {tier.name for tier in table.tiers}
                )
                self.tiers.table = table  # inside the transaction, so that nobody is given a removed tier
                await self._note_change(tx, actor)
        except HoldError:
            self.tiers.table = old
            raise
        await self.watch.review_everyone()
        return table

    async def reload_on_signal(self) -> None:
        try:
            table = await self.reload(None)
        except HoldError as error:
            log.error("the quota file was not reloaded", cause=error.message)
            return
        for warning in table.warnings:
            log.warning(warning)
        log.info("the quota file was reloaded", tiers=[tier.name for tier in table.tiers])

    async def note_start(self) -> bool:
        """Returns whether this start brought another policy."""
        async with self.db.write() as tx:
            changed = await self._note_change(tx, None)
        known = [tier.name for tier in self.tiers.table.tiers]
        for tier, count in await self.db.scan(
            "SELECT tier, COUNT(*) FROM crew WHERE tier IS NOT NULL AND NOT (tier = ANY($1)) GROUP BY tier",
            known,
        ):
            log.warning(
                "crew have a tier that is not defined, so they get the default", tier=tier, members=count
            )
        return changed

    async def _note_change(self, tx: Tx, actor: str | None) -> bool:
        if await read_fact(tx, _POLICY_FACT) == self.policy:
            return False
        await write_fact(tx, _POLICY_FACT, self.policy)
        await audit(tx, self.clock.now(), actor, "settings.quota", None, **orjson.loads(self.policy))
        return True

    async def _require_unused(self, tx: Tx, removed: set[str]) -> None:
        for source in self.terms.grant_sources:
            if sold := sorted(removed & set(source.tiers_granted())):
                raise BadRequest("TierInUse", f"the old policy stays: a package grants the tier {sold[0]!r}")
        users = await tx.all("SELECT did, tier FROM crew WHERE tier = ANY($1) ORDER BY did", list(removed))
        if users:
            named = ", ".join(f"{did} ({tier})" for did, tier in users[:_NAMED])
            more = f" and {len(users) - _NAMED} more" if len(users) > _NAMED else ""
            raise BadRequest(
                "TierInUse", f"the old policy stays: a removed tier is still used by {named}{more}"
            )
