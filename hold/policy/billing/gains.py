"""Whether a package or extra storage would let a user do more than they can without it, as a pure function."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

from hold.policy.quota.policy import Entitlement, Grant, resolve
from hold.policy.quota.resources import BLOB_SIZE, REPOSITORY_STORAGE, STORAGE, USER_RESOURCES, format_amount

UNLIMITED_PULLS = "your pulls are already unlimited"


class SharedLimit(NamedTuple):
    """A hard limit of a pool or of the whole hold, which no purchase raises."""

    resource: str
    pool: str | None
    limit: int
    used: int = 0
    used_by_buyer: int = 0

    @property
    def most(self) -> int:
        """The most that the buyer could use, while the others use what they do."""
        return self.used_by_buyer + max(0, self.limit - self.used)

    @property
    def is_full(self) -> bool:
        """Pushes are refused before the last byte is used, so the last hundredth does not count as room."""
        return self.used * 100 >= self.limit * 99

    def reason(self) -> str:
        state = "is full" if self.is_full else "has no more room than you already may use"
        if self.pool is None:
            return f"the hold itself {state}"
        limit = f"its limit on {self.resource} is {format_amount(self.resource, self.limit)}"
        return f"your pool {self.pool!r} {state}: {limit}, which only an admin can raise"


def why_no_gain(
    before: Entitlement, grant: Grant, shared: Sequence[SharedLimit], *, pulls_are_limited: bool
) -> str | None:
    """None if the grant helps in any one way."""
    after = replace(before, grants=[*before.grants, grant])
    if pulls_are_limited and after.unlimited_pulls and not before.unlimited_pulls:
        return None
    if _changes_retention(before, after):
        return None
    reasons = {resource: _why_not_raised(before, after, resource, shared) for resource in USER_RESOURCES}
    if None in reasons.values():
        return None
    told = [reasons[resource] for resource in _resources_named(before, grant)]
    if (tier := before.table.get(grant.tier)) and tier.unlimited_pulls:
        told.append(UNLIMITED_PULLS)
    return "; ".join(dict.fromkeys(filter(None, told)))


def _changes_retention(before: Entitlement, after: Entitlement) -> bool:
    """Leaving a tier whose policy removes old images is worth paying for."""
    old, new = (before.table.retention.get(resolve(each, STORAGE).tier or "") for each in (before, after))
    return old is not None and old != new


def _resources_named(entitlement: Entitlement, grant: Grant) -> Iterator[str]:
    if grant.tier:
        tier = entitlement.table.get(grant.tier)
        yield from (STORAGE, *(tier.limits if tier else ()))
    yield from (override.resource for override in grant.overrides)
    yield from grant.extra


def _why_not_raised(
    before: Entitlement, after: Entitlement, resource: str, shared: Sequence[SharedLimit]
) -> str | None:
    old, new = resolve(before, resource), resolve(after, resource)
    amount = format_amount(resource, old.value)
    if old.value is None:
        return f"your limit on {resource} is already {amount}"
    reach = inf if new.value is None or (old.mode == "hard" and new.mode != "hard") else new.value
    if reach <= old.value:
        fixed = {
            (each.resource, each.repository, each.value) for each in before.overrides if each.rule != "max"
        }
        if (resource, "", old.value) in fixed:
            return f"the operator has fixed your limit on {resource} at {amount}"
        return f"your limit on {resource} is already {amount}"
    bound = resource
    if resource in (BLOB_SIZE, REPOSITORY_STORAGE):
        bound, storage = STORAGE, resolve(after, STORAGE)
        if storage.mode == "hard" and storage.value is not None and storage.value <= old.value:
            return f"your storage limit is lower than, or the same as, your limit on {resource} of {amount}"
    for each in shared:
        if each.resource == bound and (each.most <= old.value or (each.is_full and each.most < reach)):
            return each.reason()
    return None
