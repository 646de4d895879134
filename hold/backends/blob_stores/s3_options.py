"""How to reach a bucket. Importing this does not import the SDK."""

from dataclasses import dataclass, field

from hold.base.clock import MINUTE, SECOND


@dataclass(frozen=True)
class S3Options:
    bucket: str
    region: str | None = None
    endpoint: str | None = None
    public_endpoint: str | None = None  # where clients reach the same store
    pull_zone: str | None = None  # a CDN in front of it, as a host or a URL
    access_key: str | None = field(default=None, repr=False)  # None: the SDK's usual chain
    secret_key: str | None = field(default=None, repr=False)

    copy_limit: int = 5 * 1024**3  # the most that one copy request may carry
    connect_timeout: int = 5 * SECOND
    read_timeout: int = 30 * SECOND  # of silence
    copy_timeout: int = 15 * MINUTE  # of silence, while the store joins or copies an object
    attempts: int = 4
    backoff: int = 200  # the longest wait before the second attempt; it doubles each time
    list_concurrency: int = 4
    list_page_size: int = 1000
