"""The tiers in force."""

from math import inf

from hold.errors import BadRequest
from hold.settings.quota import Mode
from hold.settings.tiers import Tier, TierTable

STRICTNESS: dict[Mode, int] = {"disabled": 0, "soft": 1, "hard": 2}


class Tiers:
    """One shared holder, so that a reloaded table reaches every service at once."""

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

    def is_below_default(self, name: str | None) -> bool:
        tier = self.table.get(name)
        if tier is None or tier.quota is None:
            return False
        default = self.table.default.quota if self.table.default else self.table.default_limit
        return default is None or tier.quota < default
