"""A user's tie to a blob that they do not reference. Every claim ends when its blob is collected.

pending   they uploaded it, or found it unreferenced. It counts against their room for uploads.
released  they let go of it. It counts as uncollected.
seen      they found it while someone else referenced it. It counts for nothing, but tells GC whose
          unreported manifest might need it.
"""

from collections.abc import Mapping
from typing import Literal

from hold.backends.db.base import Sql, Tx
from hold.records.blob_lifetime.numbering import id_of

State = Literal["pending", "released", "seen"]


async def claim(tx: Tx, user: str, sizes: Mapping[str, int], state: State, now: int) -> None:
    await tx.run_many(
        f"""INSERT INTO claims (user_did, digest_id, size, state, at) VALUES ($1, {id_of("$2")}, $3, $4, $5)
           ON CONFLICT (digest_id, user_did) DO UPDATE SET size = $3, state = $4, at = $5""",
        [(user, digest, size, state, now) for digest, size in sizes.items()],
    )


async def claim_state(sql: Sql, user: str, digest: str) -> State | None:
    state: State | None = await sql.value(
        f"SELECT state FROM claims WHERE digest_id = {id_of('$1')} AND user_did = $2", digest, user
    )
    return state


async def claimed_bytes(sql: Sql, user: str, state: State) -> int:
    return (
        await sql.value("SELECT SUM(size) FROM claims WHERE user_did = $1 AND state = $2", user, state) or 0
    )


async def release_claims(tx: Tx, user: str) -> dict[str, int]:
    """Turn a user's pending claims into released ones. Returns the blobs and their sizes."""
    rows = await tx.all(
        """UPDATE claims SET state = 'released' WHERE user_did = $1 AND state = 'pending'
           RETURNING (SELECT digest FROM digests WHERE id = digest_id), size""",
        user,
    )
    return {row[0]: row[1] for row in rows}


async def on_referenced(tx: Tx, user: str, digest_ids: list[int]) -> None:
    """The user's own claims are settled, and what others released is no longer waiting to be collected."""
    await tx.run("DELETE FROM claims WHERE digest_id = ANY($1) AND user_did = $2", digest_ids, user)
    await tx.run(
        "UPDATE claims SET state = 'seen' WHERE digest_id = ANY($1) AND state = 'released'", digest_ids
    )


async def restart_grace(tx: Tx, digests: list[str], now: int) -> None:
    """These blobs have lost a reference."""
    await tx.run(
        "UPDATE blobs SET touched_at = GREATEST(touched_at, $2), uploader = NULL WHERE digest = ANY($1)",
        digests,
        now,
    )


async def on_dereferenced(tx: Tx, user: str, sizes: Mapping[str, int], now: int) -> None:
    """One of the user's manifests no longer references these blobs."""
    await restart_grace(tx, list(sizes), now)
    rows = await tx.all(
        """SELECT digest, EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id) FROM blobs b
           WHERE digest = ANY($1)
           AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id AND r.user_did = $2)""",
        list(sizes),
        user,
    )
    await claim(tx, user, {digest: sizes[digest] for digest, shared in rows if shared}, "seen", now)
    await claim(tx, user, {digest: sizes[digest] for digest, shared in rows if not shared}, "released", now)
