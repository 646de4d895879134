"""What replacing one manifest does to its owner's totals.

A user is charged once for each distinct digest. A repository's `size` is the sum of its own distinct digests, so a
layer that two repositories share counts in both. In `booked` that layer counts only in the older repository, so the
booked bytes of a user's repositories add up to the user's usage.

A *holding* says how many of a user's manifests in one repository are charged for one digest.
"""

import random
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Size
from hold.protocol.repo.cbor import MAX_INTEGER
from hold.records.blob_lifetime.numbering import assign_ids
from hold.records.ledger.model import Manifest

_YOUNGEST = "~"  # sorts after every record key


class Usage(NamedTuple):
    used: Size = NO_BYTES
    manifests: int = 0
    repositories: int = 0
    uncharged: Size = NO_BYTES


class Repository(NamedTuple):
    seniority: str
    """The key of the repository's first manifest record. The oldest repository sorts first."""
    manifests: int = 0
    size: Size = NO_BYTES
    booked: Size = NO_BYTES


class Holding(NamedTuple):
    digest: Digest
    repository: str
    size: Size
    manifests: int


@dataclass(frozen=True)
class Plan:
    before: Manifest
    after: Manifest
    usage_before: Usage
    usage_after: Usage
    gained: Mapping[Digest, Size]
    """The digests that are new to the user, and their sizes."""
    lost: Mapping[Digest, Size]
    repositories_before: Mapping[str, Repository]
    repositories_after: Mapping[str, Repository]
    """Only the repositories that change. One that is left with no manifests is deleted."""
    holdings: list[Holding]
    ids: Mapping[Digest, int]
    """The number of each digest that is referenced before or after."""

    @property
    def user(self) -> Did:
        return self.after.user


async def read_usage(sql: Sql, user: Did) -> Usage:
    row = await sql.one(
        "SELECT used, manifests, repositories, uncharged FROM usage WHERE user_did = $1", user
    )
    return Usage(*row) if row else Usage()


async def make_plan(
    tx: Tx, before: Manifest, after: Manifest, known_ids: Mapping[Digest, int] | None = None
) -> Plan:
    user, ids = after.user, dict(known_ids or {})
    if unknown := [digest for digest in before.referenced | after.referenced if digest not in ids]:
        ids |= await assign_ids(tx, unknown)
    charged = {ids[digest]: digest for digest in before.charged | after.charged}
    rows = await tx.all(
        "SELECT digest_id, repository, size, manifests FROM holdings WHERE user_did = $1 AND digest_id = ANY($2)",
        user,
        list(charged),
    )
    held = [Holding(charged[number], *rest) for number, *rest in rows]
    names = {*before.placements, *after.placements, *(holding.repository for holding in held)}
    rows = await tx.all(
        "SELECT name, seniority, manifests, size, booked FROM repositories WHERE user_did = $1 AND name = ANY($2)",
        user,
        list(names),
    )
    repositories = {name: Repository(*rest) for name, *rest in rows}
    for name in names - repositories.keys():
        placement = after.placements.get(name)
        repositories[name] = Repository(placement.rkey if placement and placement.rkey else _YOUNGEST)
    return _plan(before, after, await read_usage(tx, user), held, repositories, ids)


def _plan(
    before: Manifest,
    after: Manifest,
    usage: Usage,
    held: list[Holding],
    repositories: dict[str, Repository],
    ids: Mapping[Digest, int],
) -> Plan:
    sizes = before.charged | after.charged | {holding.digest: holding.size for holding in held}
    counts: defaultdict[Digest, dict[str, int]] = defaultdict(dict)
    for holding in held:
        counts[holding.digest][holding.repository] = holding.manifests

    gained, lost, holdings = {}, {}, []
    seniority = {name: repository.seniority for name, repository in repositories.items()}
    size_change, booked_change = dict.fromkeys(repositories, NO_BYTES), dict.fromkeys(repositories, NO_BYTES)
    for digest, size in sizes.items():
        old = counts[digest]
        new = _recount(old, before, after, digest)
        for name in old | new:
            if old.get(name) != new.get(name):
                holdings.append(Holding(digest, name, size, new.get(name, 0)))
                size_change[name] += size * ((name in new) - (name in old))
        for holders, sign in ((old, -1), (new, 1)):
            if holders:
                booked_change[min(holders, key=seniority.__getitem__)] += sign * size
        if new and not old:
            gained[digest] = size
        elif old and not new:
            lost[digest] = size

    changed = {}
    for name, was in repositories.items():
        manifests = was.manifests + (name in after.placements) - (name in before.placements)
        now = Repository(
            was.seniority, manifests, was.size + size_change[name], was.booked + booked_change[name]
        )
        if now != was:
            changed[name] = now
    usage_after = Usage(
        usage.used + sum(gained.values(), NO_BYTES) - sum(lost.values(), NO_BYTES),
        usage.manifests + bool(after.placements) - bool(before.placements),
        usage.repositories
        + sum((now.manifests > 0) - (repositories[name].manifests > 0) for name, now in changed.items()),
        usage.uncharged + sum(after.uncharged.values(), NO_BYTES) - sum(before.uncharged.values(), NO_BYTES),
    )
    return Plan(before, after, usage, usage_after, gained, lost, repositories, changed, holdings, ids)


def _recount(counts: Mapping[str, int], before: Manifest, after: Manifest, digest: Digest) -> dict[str, int]:
    """How many manifests in each repository hold a digest after the change."""
    new = dict(counts)
    for manifest, step in ((before, -1), (after, 1)):
        if digest in manifest.charged:
            for name in manifest.placements:
                new[name] = new.get(name, 0) + step
    return {name: count for name, count in new.items() if count > 0}


async def write_totals(tx: Tx, plan: Plan) -> None:
    user = plan.user
    if plan.gained or plan.lost or plan.usage_after != plan.usage_before:
        changed_from = min((plan.ids[digest] for digest in (*plan.gained, *plan.lost)), default=MAX_INTEGER)
        await write_usage(tx, user, plan.usage_after, changed_from)
    rows = [(user, plan.ids[digest], name, size, count) for digest, name, size, count in plan.holdings]
    await tx.run_many(
        """INSERT INTO holdings (user_did, digest_id, repository, size, manifests) VALUES ($1, $2, $3, $4, $5)
           ON CONFLICT (user_did, digest_id, repository) DO UPDATE SET manifests = $5""",
        [row for row in rows if row[-1]],
    )
    await tx.run_many(
        "DELETE FROM holdings WHERE user_did = $1 AND digest_id = $2 AND repository = $3",
        [row[:3] for row in rows if not row[-1]],
    )
    for name, repository in plan.repositories_after.items():
        if repository.manifests > 0:
            await tx.run(
                """INSERT INTO repositories (user_did, name, seniority, manifests, size, booked)
                   VALUES ($1, $2, $3, $4, $5, $6)
                   ON CONFLICT (user_did, name) DO UPDATE SET manifests = $4, size = $5, booked = $6""",
                user,
                name,
                *repository,
            )
        else:
            await tx.run("DELETE FROM repositories WHERE user_did = $1 AND name = $2", user, name)


async def write_usage(tx: Tx, user: Did, usage: Usage, changed_from: int = 0) -> None:
    """Store a user's totals. Call it before the table `holdings` changes, because it reads the old rows.

    getQuota's cached sum stays valid if the user only gained newer digests. `changed_from` is the lowest number of
    any digest gained or lost. If it is above the numbers of all the digests that the user had, `stamp` is kept.
    Otherwise `stamp` changes, which tells `counter.py` to sum the user's layers again.
    """
    if usage.manifests <= 0:
        await tx.run("DELETE FROM usage WHERE user_did = $1", user)
        return
    await tx.run(
        """INSERT INTO usage (user_did, used, manifests, repositories, uncharged, stamp)
           VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (user_did)
           DO UPDATE SET used = $2, manifests = $3, repositories = $4, uncharged = $5, stamp = CASE
               WHEN (SELECT MAX(digest_id) FROM holdings WHERE user_did = $1) < $7 THEN usage.stamp ELSE $6 END""",
        user,
        *usage,
        random.getrandbits(62),
        changed_from,
    )


async def total_used(sql: Sql) -> Size:
    """The usage of all users together. It reads one row for each user."""
    return Size(await sql.value("SELECT COALESCE(SUM(used), 0) FROM usage"))
