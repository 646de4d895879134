"""When to try again: after 429 and 503, a bounded number of times, and never sooner than the hold asks."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from hold.client.errors import ClientError, TransportError, XrpcError

T = TypeVar("T")

_NO_OUTCOME = (500, 502, 504, 524)  # Cloudflare answers 524 when it has waited for too long.


@dataclass(frozen=True, kw_only=True)
class Retry:
    """Waits are in seconds and double each time. If Retry-After exceeds `longest_wait`, the error is raised at once."""

    attempts: int = 5
    first_wait: float = 0.5
    longest_wait: float = 60


async def wait_or_raise(policy: Retry, error: ClientError, failures: int, *, repeatable: bool) -> None:
    """`repeatable` says that doing the work twice is harmless, so an unknown outcome is retried too."""
    if failures >= policy.attempts or not _is_retryable(error, repeatable):
        raise error
    asked = (error.retry_after if isinstance(error, XrpcError) else None) or 0
    if asked > policy.longest_wait:
        raise error
    backoff = policy.first_wait * 2 ** min(failures - 1, 30) * random.uniform(0.75, 1.25)
    await asyncio.sleep(max(asked, min(backoff, policy.longest_wait)))


async def retrying(policy: Retry, attempt: Callable[[], Awaitable[T]], *, repeatable: bool = False) -> T:
    failures = 0
    while True:
        try:
            return await attempt()
        except ClientError as error:
            failures += 1
            await wait_or_raise(policy, error, failures, repeatable=repeatable)


def _is_retryable(error: ClientError, repeatable: bool) -> bool:
    if isinstance(error, XrpcError):
        return error.status in (429, 503) or (repeatable and error.status in _NO_OUTCOME)
    return repeatable and isinstance(error, TransportError)
