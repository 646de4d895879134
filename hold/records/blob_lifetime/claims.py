"""Claims. A claim ties a user to a blob that none of their manifests references.

pending   They uploaded the blob, or checked for it while nobody referenced it. Its bytes count against their
          room for uploads.
released  They removed their last manifest that used it, or gave it up. Its bytes count as not yet collected.
seen      They checked for it, or stopped using it, while someone else referenced it. This costs them nothing.
          It tells GC that their PDS may have a manifest that needs the blob, of which the hold was never told.

A claim ends when the blob is deleted, or when the blob turns out to stay for someone else's sake.
"""

from collections import Counter
from collections.abc import AsyncIterator, Collection, Mapping
from typing import Any, Literal, NamedTuple

from hold.backends.db.base import Database, Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.records.blob_lifetime.claim_totals import add_to_totals
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.states import IS_STORED
from hold.records.removals.held_blobs import in_trash_of

ClaimKind = Literal["pending", "released", "seen"]

_PAGE = 1000
# The blob is stored, but not for the sake of this claim's user.
_NOT_FOR_THEIR_SAKE = f"""EXISTS (
    SELECT 1 FROM digests d JOIN blobs b ON b.digest = d.digest
    WHERE d.id = claims.digest_id AND {IS_STORED} AND NOT {in_trash_of("d.digest", "claims.user_did")}
) AND NOT EXISTS (SELECT 1 FROM gc_unreconciled u WHERE u.did = claims.user_did AND u.waived = 0)
AND NOT EXISTS (SELECT 1 FROM manifests m WHERE m.user_did = claims.user_did AND m.config_known = 0)
AND NOT EXISTS (SELECT 1 FROM removed_manifests m WHERE m.user_did = claims.user_did AND m.config_known = 0)"""
_STALE = f"""(NOT EXISTS (
    SELECT 1 FROM digests d JOIN blobs b ON b.digest = d.digest WHERE d.id = claims.digest_id
) OR (at <= $1 AND {_NOT_FOR_THEIR_SAKE}))"""
_OF_THESE = "user_did = $1 AND digest_id IN (SELECT id FROM digests WHERE digest = ANY($2))"


class Claim(NamedTuple):
    digest: Digest
    size: Size
    kind: ClaimKind
    at: Instant


async def put_claims(tx: Tx, user: Did, sizes: Mapping[Digest, Size], kind: ClaimKind, now: Instant) -> None:
    if not sizes:
        return
    # The state is not compared in SQL, which would let a planner go through all of the user's claims.
    known = await tx.all(f"SELECT state, size FROM claims WHERE {_OF_THESE}", user, list(sizes))
    replaced = sum(size for state, size in known if state != "pending")
    await tx.run_many(
        f"""INSERT INTO claims (user_did, digest_id, size, state, at) VALUES ($1, {id_of("$2")}, $3, $4, $5)
           ON CONFLICT (digest_id, user_did) DO UPDATE SET size = $3, state = $4, at = $5""",
        [(user, digest, size, kind, now) for digest, size in sizes.items()],
    )
    added = NO_BYTES if kind == "pending" else sum(sizes.values(), NO_BYTES)
    await add_to_totals(tx, {user: added - replaced})


async def delete_claims(tx: Tx, condition: str, *args: Any) -> None:
    """Claims are deleted only here, so that their totals follow."""
    changes: Counter[Did] = Counter()
    for user, kind, size in await tx.all(
        f"DELETE FROM claims WHERE {condition} RETURNING user_did, state, size", *args
    ):
        changes[user] -= 0 if kind == "pending" else size
    await add_to_totals(tx, changes)


async def claim_kind(sql: Sql, user: Did, digest: Digest) -> ClaimKind | None:
    kind: ClaimKind | None = await sql.value(
        f"SELECT state FROM claims WHERE digest_id = {id_of('$1')} AND user_did = $2", digest, user
    )
    return kind


async def claimed_bytes(sql: Sql, user: Did, kind: ClaimKind) -> Size:
    """A few claims are summed at once, and many off the event loop."""
    sizes = "SELECT size FROM claims WHERE user_did = $1 AND state = $2"
    [(total, count)] = await sql.all(
        f"SELECT SUM(size), COUNT(*) FROM ({sizes} LIMIT {_PAGE}) AS few", user, kind
    )
    if count == _PAGE:
        [(total,)] = await sql.scan(f"SELECT SUM(size) FROM ({sizes}) AS many", user, kind)
    return total or NO_BYTES


async def has_claims(sql: Sql, user: Did, kind: ClaimKind | None = None) -> bool:
    query = "SELECT 1 FROM claims WHERE user_did = $1"
    if kind is None:
        return await sql.one(f"{query} LIMIT 1", user) is not None
    return await sql.one(f"{query} AND state = $2 LIMIT 1", user, kind) is not None


async def claims_of(snapshot: Sql, user: Did) -> AsyncIterator[Claim]:
    async for row in snapshot.stream(
        """SELECT (SELECT digest FROM digests WHERE id = digest_id), size, state, at FROM claims
           WHERE user_did = $1 ORDER BY digest_id""",
        user,
    ):
        yield Claim(*row)


async def claimants_of(sql: Sql, digest: Digest, limit: int) -> list[Did]:
    return await sql.column(
        f"SELECT user_did FROM claims WHERE digest_id = {id_of('$1')} LIMIT $2", digest, limit
    )


async def end_claims(tx: Tx, user: Did, digests: Collection[Digest]) -> None:
    await delete_claims(tx, _OF_THESE, user, list(digests))


def is_only_seen_by_others(user: str, cutoff: str) -> str:
    """A condition on `claims`: the claim is younger than `cutoff`, and another user keeps the blob at no cost.

    Were such a claim to end, the blob would count for nobody, and two users could fill the store by taking turns.
    """
    return f"""claims.at > {cutoff} AND EXISTS (
        SELECT 1 FROM claims other JOIN digests d ON d.id = other.digest_id
        WHERE other.digest_id = claims.digest_id AND other.user_did <> {user} AND other.state = 'seen'
        AND NOT {in_trash_of("d.digest", "other.user_did")}
    )"""


async def end_claims_on_survivors(
    tx: Tx, user: Did, digests: Collection[Digest], grace_cutoff: Instant
) -> None:
    """The user has had these blobs deleted at once. Those that stayed for another's sake no longer count for them."""
    await delete_claims(
        tx,
        f"""{_OF_THESE} AND state <> 'pending' AND {_NOT_FOR_THEIR_SAKE}
            AND NOT (state = 'released' AND {is_only_seen_by_others("$1", "$3")})""",
        *(user, list(digests), grace_cutoff),
    )


async def kept_for_having_seen(db: Database, cutoff: Instant) -> dict[Did, list[tuple[Digest, Size]]]:
    """For each user, newest first: the unreferenced blobs that they had seen by `cutoff`, and that cost them nothing.

    After `end_stale_claims`, these are the ones that stay only in case that user needs them.
    """
    kept: dict[Did, list[tuple[Digest, Size]]] = {}
    for user, digest, size in await db.scan(
        f"""SELECT user_did, d.digest, size FROM claims c JOIN digests d ON d.id = c.digest_id
            WHERE state = 'seen' AND at <= $1 AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = d.id)
            AND NOT {in_trash_of("d.digest", "c.user_did")} ORDER BY at DESC, d.id DESC""",
        cutoff,
    ):
        kept.setdefault(user, []).append((digest, size))
    return kept


async def end_stale_claims(db: Database, cutoff: Instant) -> None:
    """After a run has deleted what it could: end the claims on blobs that have vanished, or stay for another's sake.

    A claim may stand for a manifest of which the hold was never told. So one on a stored blob ends only if it was made
    at or before `cutoff`, and its user's PDS has been read since.
    """
    query = f"SELECT DISTINCT digest_id FROM claims WHERE digest_id > $2 AND {_STALE} ORDER BY 1 LIMIT $3"
    after = 0
    while ids := [row[0] for row in await db.scan(query, cutoff, after, _PAGE)]:
        async with db.write() as tx:
            await delete_claims(tx, f"digest_id = ANY($2) AND {_STALE}", cutoff, ids)
        after = ids[-1]
