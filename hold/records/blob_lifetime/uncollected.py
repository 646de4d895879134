"""A user's uncollected bytes: what is stored for their sake, and that they are not charged for.

That is their open uploads, their pending and released blobs, and their trash. A blob counts once.
"""

from collections.abc import Collection

from hold.backends.db.base import Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant, Size
from hold.records.blob_lifetime.claim_totals import claim_total
from hold.records.blob_lifetime.claims import is_only_seen_by_others
from hold.records.blob_lifetime.keep_rule import KEEP_REASON, KeepCriteria
from hold.records.blob_lifetime.open_uploads import pending_bytes, staged_bytes
from hold.records.removals.held_blobs import has_entry, in_trash_of, is_taken_down, trashed_blobs

# These are conditions on `blobs b`, for the user $1.
_REFERENCED = "EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id AND r.user_did = $1)"
_CLAIM = "SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id"
_CLAIMED = f"EXISTS ({_CLAIM} AND c.user_did = $1 AND c.state <> 'seen')"
_IN_ITS_GRACE = has_entry("b.digest", "COALESCE(rm.trash_until, rm.taken_down_until) IS NULL")

_SIZE = "SELECT COALESCE(SUM(size), 0) FROM blobs b WHERE"
_UNRECONCILED = "SELECT 1 FROM gc_unreconciled u WHERE u.waived = 0 AND u.did ="
_WHEN_EVERY_WAIT_IS_OVER = KeepCriteria(Instant(2**62), Instant(2**62))


async def uncollected_bytes(sql: Sql, user: Did, *, apart_from: str = "") -> Size:
    """`apart_from` is an upload id to leave out. It reads all their claims and trash, off the event loop."""
    [(blobs,)] = await sql.scan(
        f"""SELECT (SELECT COALESCE(SUM(size), 0) FROM claims WHERE user_did = $1 AND state IN ('pending', 'released'))
            + ({_SIZE} {trashed_blobs("$1")} AND NOT {_REFERENCED} AND NOT {_CLAIMED})""",
        user,
    )
    return Size(blobs) + await staged_bytes(sql, user, apart_from=apart_from)


async def uncollected_at_most(sql: Sql, user: Did, *, apart_from: str = "") -> Size:
    """An estimate from above that reads neither the released claims nor the trash.

    Putting a manifest in the trash gives its user a claim on each blob that they no longer reference.
    """
    return await claim_total(sql, user) + await pending_bytes(sql, user, apart_from=apart_from)


async def bytes_new_to(sql: Sql, user: Did, digests: Collection[Digest]) -> Size:
    """The size of those blobs that are stored, and that are neither referenced nor uncollected by the user."""
    query = f"{_SIZE} digest = ANY($2) AND NOT {_CLAIMED} AND NOT {_REFERENCED} AND NOT {in_trash_of('b.digest', '$1')}"
    return Size(await sql.value(query, user, list(digests)))


async def freed_by_own_trash(sql: Sql, user: Did, grace_cutoff: Instant) -> dict[Digest, Size]:
    """The blobs that would no longer count for the user if their trash were collected."""
    rows = await sql.scan(
        f"""SELECT digest, size FROM blobs b WHERE {trashed_blobs("$1")} AND NOT {_REFERENCED} AND NOT {_IN_ITS_GRACE}
            AND NOT EXISTS ({_UNRECONCILED} $1) AND NOT EXISTS (
                SELECT 1 FROM claims WHERE digest_id = b.digest_id AND user_did = $1
                AND (state = 'pending' OR (state = 'released' AND {is_only_seen_by_others("$1", "$2")}))
            )""",
        user,
        grace_cutoff,
    )
    return {row[0]: row[1] for row in rows}


async def freed_by_all_trash(sql: Sql) -> dict[Digest, Size]:
    """The blobs that would leave storage if everyone's trash were collected."""
    rows = await sql.scan(
        f"""SELECT digest, size FROM blobs b WHERE {trashed_blobs()} AND {KEEP_REASON} IS NULL
            AND NOT {is_taken_down("b.digest")} AND NOT {_IN_ITS_GRACE} AND NOT EXISTS (
                {_CLAIM} AND (c.state = 'pending' OR NOT {in_trash_of("b.digest", "c.user_did")})
            )""",
        *_WHEN_EVERY_WAIT_IS_OVER.args,
    )
    return {row[0]: row[1] for row in rows}
