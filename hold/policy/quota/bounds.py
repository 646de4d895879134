"""How much may be stored for one user's sake, charged or not. With C the lowest of their hard storage ceilings:

    charged      C by pushing, and `quota.reconcile_multiple` times C by reconciliation
    uncollected  `quota.uncollected_multiple` times C, and room for configs, before an upload is refused
    in all       the sum of those two

Deleting turns charged bytes into uncollected ones, and is never refused. So the bound on them all is applied
wherever a user takes on a blob without uploading it.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from hold.backends.db.base import Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Size
from hold.base.units import format_size
from hold.policy.quota import pools
from hold.policy.quota.budget import ROOM_FOR_CONFIGS, Budget, QuotaExceeded
from hold.policy.quota.limit_reader import LimitReader
from hold.policy.quota.policy import resolve
from hold.policy.quota.resources import STORAGE
from hold.records.blob_lifetime.uncollected import bytes_new_to, uncollected_at_most, uncollected_bytes
from hold.records.ledger.totals import read_usage
from hold.settings.quota import QuotaSettings


class Bound(NamedTuple):
    budget: Budget
    """The one with the lowest ceiling."""
    charged: Size
    uncollected: Size


class Bounds:
    def __init__(self, clock: Clock, limit_reader: LimitReader, settings: QuotaSettings) -> None:
        self._clock = clock
        self._limit_reader = limit_reader
        self._settings = settings

    async def hard_budgets(self, sql: Sql, user: Did) -> list[Budget]:
        """The user's hard limits on storage: their own, and those of their pools."""
        limit = resolve(await self._limit_reader.entitlement(sql, user), STORAGE)
        found = [
            await self._limit_reader.storage_budget(sql, user, limit, (await read_usage(sql, user)).used)
        ]
        found += [await self._limit_reader.pool_budget(sql, pool) for pool in await pools.pools_of(sql, user)]
        return [allowed for allowed in found if allowed and allowed.mode == "hard"]

    async def of_user(self, sql: Sql, user: Did) -> Bound | None:
        return self.given(await self.hard_budgets(sql, user))

    def given(self, budgets: Iterable[Budget | None]) -> Bound | None:
        """None if nothing bounds the user."""
        now, settings = self._clock.now(), self._settings
        hard = [each for each in budgets if each and each.resource == STORAGE and each.mode == "hard"]
        if not (hard and settings.check_uploads):
            return None
        lowest = min(hard, key=lambda each: each.ceiling(now))
        ceiling = Size(lowest.ceiling(now))
        return Bound(
            lowest,
            ceiling * settings.reconcile_multiple,
            ceiling * settings.uncollected_multiple + ROOM_FOR_CONFIGS,
        )

    async def room(self, sql: Sql, user: Did, bound: Bound) -> Size:
        """What is left of the bound on all the user's bytes. Usage that a lowered limit has left too high uses none."""
        return await _allowed_uncollected(sql, user, bound) - await uncollected_bytes(sql, user)

    async def excess(
        self, sql: Sql, user: Did, bound: Bound | None, digests: Collection[Digest]
    ) -> QuotaExceeded | None:
        """The refusal, if taking on these stored blobs would pass the bound on all the user's bytes."""
        added = await bytes_new_to(sql, user, digests) if bound and digests else NO_BYTES
        if not (bound and added):
            return None
        allowed = await _allowed_uncollected(sql, user, bound) - added
        if await uncollected_at_most(sql, user) <= allowed:
            return None
        uncollected = await uncollected_bytes(sql, user)
        return (
            QuotaExceeded(user, bound.budget, added, must_be_collected(uncollected))
            if uncollected > allowed
            else None
        )

    async def has_room_for(self, user: Did, digest: Digest, sql: Sql) -> bool:
        return await self.excess(sql, user, await self.of_user(sql, user), [digest]) is None


async def _allowed_uncollected(sql: Sql, user: Did, bound: Bound) -> Size:
    return max(NO_BYTES, bound.charged - (await read_usage(sql, user)).used) + bound.uncollected


def must_be_collected(uncollected: Size) -> str:
    """The end of a refusal's message."""
    return f", but {format_size(uncollected)} of your unused blobs must be collected first (see `hold trash empty`)"
