"""How to reach a bucket. Importing this does not import the SDK."""

from dataclasses import dataclass, field
from typing import Literal

from hold.base.clock import MINUTE, SECOND
from hold.base.quantities import MB, Duration, Size

_FIRST_BACKOFF = Duration(200)
_FIVE_DECIMAL_GB = Size(5 * 10**9)


@dataclass(frozen=True)
class S3Options:
    bucket: str
    region: str | None = None
    endpoint: str | None = None
    public_endpoint: str | None = None  # where clients reach the same store
    pull_zone: str | None = None  # a CDN in front of it, as a host or a URL
    access_key: str | None = field(default=None, repr=False)  # None: the SDK's usual chain
    secret_key: str | None = field(default=None, repr=False)
    addressing_style: Literal["auto", "path", "virtual"] = "auto"
    keep_versions: bool = False
    uploads_pass_through: bool = False  # clients send their parts to the hold, and not to the store
    downloads_pass_through: bool = False

    part_size: Size = 16 * MB  # for uploads that the hold cuts into parts itself
    connections: int = 100  # 0 for no limit
    copy_limit: Size = _FIVE_DECIMAL_GB  # the most that one copy request may carry
    connect_timeout: Duration = 5 * SECOND
    read_timeout: Duration = 30 * SECOND  # how long the store may send nothing
    copy_timeout: Duration = 15 * MINUTE  # the same, while the store joins or copies an object
    quick_timeout: Duration = 6 * SECOND  # the same, for a request that needs no work of it
    suspect_after: Duration = 3 * SECOND  # the silence after which the watchdog asks the store something
    probe_timeout: Duration = 4 * SECOND  # how long the watchdog waits for that, twice
    attempts: int = 4
    backoff: Duration = _FIRST_BACKOFF  # the longest wait before the second attempt; it doubles each time
    list_concurrency: int = 4
    list_page_size: int = 1000
    proof_of_order: int = 20  # a listing is taken to be sorted if it starts with this many blobs in order
