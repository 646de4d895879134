"""Limits and pools as JSON, in the shapes that the lexicon `io.atcr.hold.quotaDefs` defines."""

from typing import Any

from hold.base.clock import format_instant
from hold.base.text import without_none
from hold.policy.quota.resources import MANIFESTS, REPOSITORIES, STORAGE
from hold.policy.quota.status import ExplainedLimit, PoolStatus


def limit_view(explained: ExplainedLimit) -> dict[str, Any]:
    limit = explained.limit
    steps = [without_none(why=step.why, limit=step.value) for step in limit.steps]
    return without_none(
        resource=explained.resource, limit=limit.value, used=explained.used, mode=limit.mode, steps=steps
    )


def pool_view(status: PoolStatus) -> dict[str, Any]:
    pool, level = status.pool, status.level
    return without_none(
        name=pool.name,
        description=pool.description,
        mode=pool.mode,
        limit=pool.limits[STORAGE],
        repositories=pool.limits[REPOSITORIES],
        manifests=pool.limits[MANIFESTS],
        members=status.members,
        shares=status.shares
        and [
            {"userDid": each.user, "used": each.used, "exclusiveSize": each.exclusive}
            for each in status.shares
        ],
        used=level.used,
        state=level.state,
        graceEndsAt=level.grace_ends_at and format_instant(level.grace_ends_at),
        limits=list(map(limit_view, status.resources)),
    )
