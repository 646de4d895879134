"""The tiers in force."""

from collections.abc import Iterable
from dataclasses import replace

from hold.base.errors import BadRequest
from hold.settings.quota import Mode
from hold.settings.tiers import Tier, TierTable

STRICTNESS: dict[Mode, int] = {"disabled": 0, "soft": 1, "hard": 2}


class Tiers:
    """All services share one instance, so that a reloaded tier table reaches them all at once."""

    def __init__(self, table: TierTable, mode: Mode) -> None:
        self.table = table
        self._mode = mode

    def named(self, name: str) -> Tier:
        tier = self.table.get(name)
        if tier is None:
            known = ", ".join(tier.name for tier in self.table.tiers) or "none"
            raise BadRequest("UnknownTier", f"there is no tier {name!r} (the tiers are: {known})")
        return tier

    def ranked(self, rank: int) -> Tier:
        if rank >= len(self.table.tiers):
            raise BadRequest(
                "UnknownTier", f"no tier has rank {rank}: this hold has {len(self.table.tiers)} tiers"
            )
        return self.table.tiers[rank]

    def is_restriction(self, name: str | None) -> bool:
        tier = self.table.of_member(name)
        return tier is not None and self._is_below_default(tier, self.table)

    def with_former(self, table: TierTable, known: Iterable[Tier]) -> TierTable:
        """The table, with those of the `known` tiers that it lacks and that must go on restricting their members."""
        dropped = (tier for tier in known if table.get(tier.name) is None)
        return replace(table, former=tuple(tier for tier in dropped if self._is_below_default(tier, table)))

    def _is_below_default(self, tier: Tier, table: TierTable) -> bool:
        """Whether the tier is stricter than the default tier in any way: in its mode, or in any one limit."""
        default = table.default or Tier("", table.default_limit)
        own, usual = {**table.limits, **tier.limits}, {**table.limits, **default.limits}
        limits = [(tier.quota, default.quota), *((own[each], usual.get(each)) for each in own)]
        return (
            STRICTNESS[tier.mode or self._mode] > STRICTNESS[default.mode or self._mode]
            or any(limit is not None and (other is None or limit < other) for limit, other in limits)
            or (default.unlimited_pulls and not tier.unlimited_pulls)
        )
