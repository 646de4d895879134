"""The `pulls` and `rate_limit` sections."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from hold.base.clock import DAY, HOUR, MINUTE, SECOND
from hold.base.quantities import Duration
from hold.settings.fields import Choice, Count, DurationField, IntervalField, Secret, Section
from hold.settings.quota import CountLimit

Policy = Literal["off", "reject", "delay"]

_LONGEST_WINDOW = 6 * DAY


class PullSettings(Section):
    policy: Choice[Policy] = "off"
    anonymous: CountLimit = 100
    authenticated: CountLimit = 200
    window: IntervalField = 6 * HOUR
    reminder_from: Count = 200
    short_delay: DurationField = 5 * SECOND
    short_delay_pulls: Count = 30
    long_delay: DurationField = 60 * SECOND
    max_waiting: Count = 1000
    max_waiting_per_client: Count = 10
    ipv4_prefix: Annotated[Count, Field(le=32)] = 32
    ipv6_prefix: Annotated[Count, Field(le=128)] = 64
    redis_url: Secret | None = None

    @field_validator("window")
    @classmethod
    def _fits_retention(cls, window: Duration) -> Duration:
        if not SECOND <= window <= _LONGEST_WINDOW:
            raise ValueError("must be from 1s to 6d, so that the hash of an address is gone within 7 days")
        return window

    @field_validator("redis_url")
    @classmethod
    def _is_a_redis_url(cls, url: Secret | None) -> Secret | None:
        if url is not None and not _names_a_server(url.get_secret_value()):
            raise ValueError("expected a URL such as redis://localhost:6379/0, rediss://... or unix:///path")
        return url


class RateLimitSettings(Section):
    """Each count is for one client address, in `window`."""

    enabled: bool = True
    window: IntervalField = MINUTE
    exports: Count = 120
    firehose: Count = 1000
    lookups: Count = 300
    failed_logins: Count = 30


def _names_a_server(url: str) -> bool:
    try:
        parts = urlsplit(url)
        if parts.scheme == "unix":
            return bool(parts.path)
        return parts.scheme in ("redis", "rediss") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
