"""How much of its pull limit a client has used, and the headers and JSON that report it."""

from dataclasses import dataclass
from typing import Any

from hold.base.clock import SECOND, format_instant
from hold.base.quantities import Duration, Instant
from hold.base.text import without_none
from hold.settings.pulls import Policy


@dataclass(frozen=True)
class PullStatus:
    policy: Policy
    window: Duration
    limit: int | None = None
    used: int = 0
    resets_at: Instant | None = None
    extra: int = 0
    """Pulls left in packs."""

    @property
    def remaining(self) -> int | None:
        return None if self.limit is None else max(self.limit - self.used, 0)

    @property
    def headers(self) -> dict[str, str]:
        if self.limit is None:
            return {}
        window = f";w={self.window // SECOND}"
        return {
            "ratelimit-limit": f"{self.limit}{window}",
            "ratelimit-remaining": f"{self.remaining}{window}",
        }

    def to_json(self) -> dict[str, Any]:
        fields = {
            "policy": self.policy,
            "limit": self.limit,
            "used": self.used,
            "remaining": self.remaining,
            "windowSeconds": self.window // SECOND,
            "resetsAt": self.resets_at and format_instant(self.resets_at),
            "extra": self.extra,
        }
        return without_none(**fields)


@dataclass(frozen=True)
class Admission:
    """A pull that was counted, and may be served."""

    status: PullStatus
    reminder: str | None = None
    waited: Duration | None = None

    @property
    def headers(self) -> dict[str, str]:
        return self.status.headers | ({"X-Pull-Reminder": self.reminder} if self.reminder else {})
