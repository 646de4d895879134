"""What a push asks of each of a user's limits and pools. A real push and a forecast of one use the same list."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hold.backends.db.base import Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Size
from hold.policy.quota import pools
from hold.policy.quota.budget import Budget
from hold.policy.quota.limit_reader import LimitReader, budget
from hold.policy.quota.policy import resolve
from hold.policy.quota.resources import BLOB_SIZE, MANIFESTS, REPOSITORIES, REPOSITORY_STORAGE, STORAGE
from hold.records.ledger.queries import held_digests
from hold.records.ledger.totals import Plan, Usage

Demand = tuple[Budget | None, int]
"""A budget, or None for no limit, and how much a request adds to it."""


class RepositoryGrowth(NamedTuple):
    size: Size
    added: Size


@dataclass(frozen=True)
class Growth:
    user: Did
    usage: Usage
    """Before the push."""
    layers: Mapping[Digest, Size]
    """Those that are new to the user."""
    unnamed_bytes: Size = NO_BYTES
    manifests: int = 0
    repositories: int = 0
    by_repository: Mapping[str, RepositoryGrowth] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan) -> "Growth":
        before, after = plan.usage_before, plan.usage_after
        sizes = (
            (name, plan.repositories_before[name].size, now.size)
            for name, now in plan.repositories_after.items()
        )
        return cls(
            plan.user,
            before,
            plan.gained,
            manifests=after.manifests - before.manifests,
            repositories=after.repositories - before.repositories,
            by_repository={name: RepositoryGrowth(was, now - was) for name, was, now in sizes},
        )

    @property
    def added(self) -> Size:
        return self.unnamed_bytes + sum(self.layers.values(), NO_BYTES)


async def into_repository(sql: Sql, growth: Growth, layers: Mapping[Digest, Size], name: str) -> Growth:
    size = await sql.value(
        "SELECT size FROM repositories WHERE user_did = $1 AND name = $2", growth.user, name
    )
    held = await held_digests(sql, growth.user, layers, name)
    added = sum((size for digest, size in layers.items() if digest not in held), growth.unnamed_bytes)
    return replace(
        growth,
        repositories=int(size is None),
        by_repository={name: RepositoryGrowth(size or NO_BYTES, added)},
    )


async def demands_of(sql: Sql, limit_reader: LimitReader, growth: Growth) -> list[Demand]:
    """The first is the user's own storage."""
    user, usage = growth.user, growth.usage
    entitlement = await limit_reader.entitlement(sql, user)
    storage = await limit_reader.storage_budget(sql, user, resolve(entitlement, STORAGE), usage.used)
    demands: list[Demand] = [(storage, growth.added)]
    for resource, used, added in (
        (REPOSITORIES, usage.repositories, growth.repositories),
        (MANIFESTS, usage.manifests, growth.manifests),
    ):
        if added > 0:
            demands.append((budget(resource, resolve(entitlement, resource), used), added))
    for name, repository in growth.by_repository.items():
        if repository.added > 0:
            total, single = (resolve(entitlement, each, name) for each in (REPOSITORY_STORAGE, BLOB_SIZE))
            demands.append(
                (budget(REPOSITORY_STORAGE, total, repository.size, repository=name), repository.added)
            )
            demands.append(
                (budget(BLOB_SIZE, single, 0, repository=name), max(growth.layers.values(), default=0))
            )
    for pool in await pools.pools_of(sql, user):
        demands += await _pool_demands(sql, limit_reader, pool, growth)
    return demands


async def _pool_demands(
    sql: Sql, limit_reader: LimitReader, pool: pools.Pool, growth: Growth
) -> list[Demand]:
    limits = await limit_reader.pool_limits(sql, pool)
    storage = await limit_reader.storage_budget(sql, pool.subject, limits[STORAGE], pool.used, pool.name)
    repositories, manifests = await pools.pool_counts(sql, pool.name)
    return [
        (
            storage,
            growth.unnamed_bytes + await pools.unshared_bytes(sql, pool.name, growth.user, growth.layers),
        ),
        (budget(REPOSITORIES, limits[REPOSITORIES], repositories, pool=pool.name), growth.repositories),
        (budget(MANIFESTS, limits[MANIFESTS], manifests, pool=pool.name), growth.manifests),
    ]
