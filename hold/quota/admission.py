"""The admission rules, as pure functions. A limit of None is no limit."""

from hold.errors import Forbidden
from hold.settings.tiers import TierTable
from hold.units import format_size

ROOM_FOR_CONFIGS = 1024 * 1024


class QuotaExceeded(Forbidden):
    def __init__(self, user: str, what: str, *, used: int, impact: int, limit: int, **fields: int) -> None:
        used_text, impact_text, limit_text = (
            f"{size} bytes ({format_size(size)})" for size in (used, impact, limit)
        )
        message = f"{what}: used {used_text}, impact {impact_text}, limit {limit_text}"
        super().__init__(
            "QuotaExceeded", message, headers=None, used=used, impact=impact, limit=limit, **fields
        )
        self.user = user


def resolve_limit(table: TierTable, member_tier: str | None) -> tuple[int | None, str | None]:
    """The limit of anyone but the captain, and the tier that gives it."""
    tier = table.get(member_tier) or table.default
    return (tier.quota, tier.name) if tier else (table.default_limit, None)


def fits(used: int, impact: int, limit: int | None) -> bool:
    return limit is None or impact <= 0 or used + impact <= limit


def upload_fits(used: int, pending: int, new: int, ceiling: int) -> bool:
    return used + pending + new <= max(ceiling, used) + ROOM_FOR_CONFIGS


def churn_fits(uncollected: int, new: int, ceiling: int, multiple: int) -> bool:
    return uncollected + new <= ceiling * multiple + ROOM_FOR_CONFIGS
