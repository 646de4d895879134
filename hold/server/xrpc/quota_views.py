"""Limits and pools as `io.atcr.hold.quotaDefs` has them."""

from typing import Any

from hold.base.clock import format_instant
from hold.base.text import present
from hold.policy.quota.resources import MANIFESTS, REPOSITORIES, STORAGE
from hold.policy.quota.status import Explained, PoolStanding


def limit_view(explained: Explained) -> dict[str, Any]:
    limit = explained.limit
    steps = [present(why=step.why, limit=step.value) for step in limit.steps]
    return present(
        resource=explained.resource, limit=limit.value, used=explained.used, mode=limit.mode, steps=steps
    )


def pool_view(standing: PoolStanding) -> dict[str, Any]:
    pool, level = standing.pool, standing.level
    return present(
        name=pool.name,
        description=pool.description,
        mode=pool.mode,
        limit=pool.limits[STORAGE],
        repositories=pool.limits[REPOSITORIES],
        manifests=pool.limits[MANIFESTS],
        members=standing.members,
        used=level.used,
        state=level.state,
        graceEndsAt=level.grace_ends_at and format_instant(level.grace_ends_at),
        limits=list(map(limit_view, standing.resources)),
    )
