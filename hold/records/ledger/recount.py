"""Recounting the running totals from the index of references."""

from hold.backends.db.base import Sql, Tx
from hold.base.did import Did
from hold.records.ledger.totals import Usage, write_usage

_REFERENCED = """SELECT user_did, SUM(size) FROM (
    SELECT user_did, MAX(size) AS size FROM blob_refs WHERE rkey <> '' GROUP BY digest_id, user_did
) AS layers GROUP BY user_did"""
_HELD = """SELECT user_did, SUM(size) FROM (
    SELECT user_did, MAX(size) AS size FROM holdings GROUP BY user_did, digest_id
) AS layers GROUP BY user_did"""
_TOTALS = (
    _HELD,
    "SELECT user_did, used FROM usage",
    "SELECT user_did, SUM(booked) FROM repositories GROUP BY user_did",
)


async def miscounted_users(snapshot: Sql) -> list[Did]:
    """Users for whom any stored total of bytes differs from the sum over their layer records."""
    expected = {(user, size) for user, size in await snapshot.all(_REFERENCED) if size}
    wrong: set[Did] = set()
    for query in _TOTALS:
        stored = {(user, size) for user, size in await snapshot.all(query) if size}
        wrong.update(user for user, _ in stored ^ expected)
    return sorted(wrong)


async def recount_user(tx: Tx, user: Did) -> None:
    """Rewrite a user's rows in `holdings`, `repositories` and `usage`. Existing repositories keep their age order.

    Imported records may disagree about a layer's size. The largest then counts, in every repository.
    """
    await tx.run("DELETE FROM holdings WHERE user_did = $1", user)
    await tx.run(
        """INSERT INTO holdings (user_did, digest_id, repository, size, manifests)
           SELECT r.user_did, r.digest_id, m.repository,
                  MAX(MAX(r.size)) OVER (PARTITION BY r.digest_id), COUNT(DISTINCT r.manifest)
           FROM blob_refs r JOIN manifests m ON m.digest = r.manifest AND m.user_did = r.user_did
           WHERE r.user_did = $1 AND r.rkey <> '' GROUP BY r.user_did, r.digest_id, m.repository""",
        user,
    )
    await _recount_repositories(tx, user)
    [totals] = await tx.all(
        """SELECT COALESCE(SUM(booked), 0),
                  (SELECT COUNT(DISTINCT digest) FROM manifests WHERE user_did = $1),
                  COUNT(*),
                  (SELECT COALESCE(SUM(size), 0) FROM blob_refs WHERE user_did = $1 AND rkey = '')
           FROM repositories WHERE user_did = $1""",
        user,
    )
    await write_usage(tx, user, Usage(*totals))


async def _recount_repositories(tx: Tx, user: Did) -> None:
    await tx.run(
        """DELETE FROM repositories WHERE user_did = $1
           AND name NOT IN (SELECT repository FROM manifests WHERE user_did = $1)""",
        user,
    )
    await tx.run(
        """INSERT INTO repositories (user_did, name, seniority, manifests, size, booked)
           SELECT user_did, repository, COALESCE(NULLIF(MIN(rkey), ''), '~'), COUNT(*), 0, 0
           FROM manifests WHERE user_did = $1 GROUP BY user_did, repository
           ON CONFLICT (user_did, name) DO UPDATE SET manifests = excluded.manifests, size = 0, booked = 0""",
        user,
    )
    sums = await tx.all(
        """SELECT repository, SUM(size), SUM(CASE WHEN age_rank = 1 THEN size ELSE 0 END) FROM (
               SELECT h.repository, h.size,
                      ROW_NUMBER() OVER (PARTITION BY h.digest_id ORDER BY r.seniority) AS age_rank
               FROM holdings h JOIN repositories r ON r.user_did = h.user_did AND r.name = h.repository
               WHERE h.user_did = $1
           ) AS ranked GROUP BY repository""",
        user,
    )
    await tx.run_many(
        "UPDATE repositories SET size = $3, booked = $4 WHERE user_did = $1 AND name = $2",
        [(user, *row) for row in sums],
    )
