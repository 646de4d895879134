"""The rules for admitting a request, as pure functions of a budget: one limit, and how much of it is used.

Grace lets usage pass the limit by `grace_percent`, up to the "ceiling". When a grace period runs out, the ceiling
falls back to the limit. A request's "impact" is how much it would add to the usage.
"""

from dataclasses import dataclass
from typing import Any, Literal

from hold.base.did import Did
from hold.base.errors import Forbidden
from hold.base.quantities import MB, Instant, Size
from hold.base.units import MAX_SIZE, format_size
from hold.policy.quota.resources import BLOB_SIZE, COUNTED_RESOURCES, format_amount
from hold.settings.quota import Mode

ROOM_FOR_CONFIGS = MB

State = Literal["ok", "warning", "grace", "exceeded"]


@dataclass(frozen=True)
class Budget:
    resource: str
    limit: int
    mode: Mode
    used: int
    pool: str | None = None
    repository: str | None = None
    grace_percent: int = 0
    grace_ends_at: Instant | None = None
    """Set only while usage is over the limit, and only if `quota.grace_period` is configured."""

    def ceiling(self, now: Instant) -> int:
        if self.grace_ends_at is not None and self.grace_ends_at <= now:
            return self.limit
        return min(self.limit * (100 + self.grace_percent) // 100, MAX_SIZE)

    def fits(self, impact: int, now: Instant, multiple: int = 1) -> bool:
        return impact <= 0 or self.used + impact <= self.ceiling(now) * multiple

    def fits_upload(self, pending: Size, new: Size, now: Instant) -> bool:
        return self.used + pending + new <= max(self.ceiling(now), self.used) + ROOM_FOR_CONFIGS

    def has_reached(self, percent: int) -> bool:
        return self.used > 0 and self.used * 100 >= self.limit * percent

    def state(self, now: Instant, warning_percent: int) -> State:
        if self.used > self.limit:
            return "grace" if self.used <= self.ceiling(now) else "exceeded"
        return "warning" if self.has_reached(warning_percent) else "ok"

    @property
    def title(self) -> str:
        if self.pool is not None:
            return f"{self.resource} of pool {self.pool!r}"
        return f"{self.resource} of {self.repository!r}" if self.repository else self.resource

    def describe(self, impact: int) -> str:
        used, added, limit = (
            str(amount) if self.resource in COUNTED_RESOURCES else f"{amount} bytes ({format_size(amount)})"
            for amount in (self.used, impact, self.limit)
        )
        return f"used {used}, impact {added}, limit {limit}"

    def fields(self) -> dict[str, Any]:
        named = {"pool": self.pool, "repository": self.repository}
        return {"resource": self.resource, "used": self.used, "limit": self.limit} | {
            name: value for name, value in named.items() if value
        }


class QuotaExceeded(Forbidden):
    def __init__(self, user: Did, budget: Budget, impact: int, note: str = "", **fields: Any) -> None:
        message = f"quota exceeded for {budget.title}: {budget.describe(impact)}{note}"
        super().__init__("QuotaExceeded", message, **budget.fields(), impact=min(impact, MAX_SIZE), **fields)
        self.user = user
        self.budget = budget
        self.resource = budget.resource
        self.note = note
        self.advice = ""

    def advise(self, advice: str, **fields: Any) -> None:
        """Add whole sentences that say how to make room."""
        self.advice = advice
        self.message = f"{self.message}. {advice}"
        self.fields |= fields

    def in_plain_words(self) -> str:
        budget, impact = self.budget, self.fields["impact"]
        used, added, limit = (
            format_amount(budget.resource, amount) for amount in (budget.used, impact, budget.limit)
        )
        needed = f"this needs at least {added} more" if impact else "no more fits"
        state = (
            f"this layer has {added} or more"
            if budget.resource == BLOB_SIZE
            else f"{used} is used, and {needed}"
        )
        return f"quota exceeded for {budget.title}: the limit is {limit}, {state}{self.note}"
