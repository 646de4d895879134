"""Unreconciled users: those whose PDS has not been read without error. GC keeps any blob that they may need.

A user is *awaited* if their PDS has not been read since a restore, an import or an adoption. Any blob from before
that moment may belong to them. A user is *waived* if the captain has chosen not to keep blobs for them any longer.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.backends.db.facts import write_fact
from hold.base.did import KEY_PREFIX, Did, is_key_identity
from hold.base.quantities import Instant

IMPORTED_FACT = "imported_at"

# Key identities have no PDS.
_KNOWN_USERS = f"""SELECT did FROM (
    SELECT did FROM crew UNION SELECT user_did FROM usage UNION SELECT did FROM gc_unreconciled WHERE awaited = 1
    UNION SELECT user_did FROM removed_manifests WHERE trash_until IS NOT NULL
) AS known WHERE did NOT LIKE '{KEY_PREFIX}%'"""
_DEPARTED = """awaited = 0 AND NOT EXISTS (SELECT 1 FROM crew WHERE crew.did = gc_unreconciled.did)
    AND NOT EXISTS (SELECT 1 FROM usage WHERE usage.user_did = gc_unreconciled.did)
    AND NOT EXISTS (
        SELECT 1 FROM removed_manifests m WHERE m.user_did = gc_unreconciled.did AND m.trash_until IS NOT NULL
    )"""


class UnreconciledUser(NamedTuple):
    did: Did
    reason: str
    awaited: bool
    waived: bool


async def users_to_reconcile(sql: Sql) -> list[Did]:
    return await sql.column(f"{_KNOWN_USERS} ORDER BY did")


async def is_known(sql: Sql, did: Did) -> bool:
    """Whether the user is among `users_to_reconcile`."""
    query = """SELECT 1 FROM crew WHERE did = $1 UNION ALL SELECT 1 FROM usage WHERE user_did = $1
        UNION ALL SELECT 1 FROM gc_unreconciled WHERE did = $1 AND awaited = 1
        UNION ALL SELECT 1 FROM removed_manifests WHERE user_did = $1 AND trash_until IS NOT NULL LIMIT 1"""
    return not is_key_identity(did) and await sql.one(query, did) is not None


async def mark_all_unreconciled(tx: Tx, now: Instant, occasion: str) -> None:
    """Mark every user as awaited.

    After a restore, import or adoption, storage may hold blobs of manifests that have no record here.
    """
    # Every grace period restarts too: a push may have checked for a blob without this database knowing.
    await tx.run("UPDATE blobs SET found = 1, uploader = NULL, touched_at = GREATEST(touched_at, $1)", now)
    await write_fact(tx, IMPORTED_FACT, str(now))
    await tx.run_many(
        """INSERT INTO gc_unreconciled (did, reason, awaited, waived) VALUES ($1, $2, 1, 0)
           ON CONFLICT (did) DO UPDATE SET reason = $2, awaited = 1, waived = 0""",
        [(did, f"not read since the {occasion}") for did in await users_to_reconcile(tx)],
    )


async def find_unreconciled(sql: Sql, did: Did) -> UnreconciledUser | None:
    row = await sql.one("SELECT reason, awaited, waived FROM gc_unreconciled WHERE did = $1", did)
    return UnreconciledUser(did, row[0], bool(row[1]), bool(row[2])) if row else None


async def list_unreconciled_users(sql: Sql, *, after: str, limit: int) -> list[UnreconciledUser]:
    rows = await sql.all(
        "SELECT did, reason, awaited, waived FROM gc_unreconciled WHERE did > $1 ORDER BY did LIMIT $2",
        after,
        limit,
    )
    return [
        UnreconciledUser(did, reason, bool(awaited), bool(waived)) for did, reason, awaited, waived in rows
    ]


async def note_failure(tx: Tx, did: Did, reason: str) -> None:
    await tx.run(
        """INSERT INTO gc_unreconciled (did, reason, awaited, waived) VALUES ($1, $2, 0, 0)
           ON CONFLICT (did) DO UPDATE SET reason = $2""",
        did,
        reason,
    )


async def note_success(tx: Tx, user: UnreconciledUser) -> None:
    """Note that the user's PDS was read without error. `user` is their row from before the PDS was read.

    If they became awaited in the meantime, the row stays and their PDS must be read again.
    """
    await tx.run("DELETE FROM gc_unreconciled WHERE did = $1 AND awaited <= $2", user.did, int(user.awaited))


async def waive(tx: Tx, dids: Sequence[Did]) -> list[Did]:
    """Stop keeping blobs for these users, until their PDS answers again. Returns the DIDs that were unreconciled."""
    return await tx.column(
        "UPDATE gc_unreconciled SET waived = 1 WHERE did = ANY($1) RETURNING did", list(dids)
    )


async def departed(sql: Sql) -> list[Did]:
    """Unreconciled users who are not crew, have no manifests or trash, and are not awaited. GC does not read them."""
    return await sql.column(f"SELECT did FROM gc_unreconciled WHERE {_DEPARTED}")


async def forget_departed(tx: Tx) -> None:
    await tx.run(f"DELETE FROM gc_unreconciled WHERE {_DEPARTED}")
