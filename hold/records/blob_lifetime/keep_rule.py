"""The keep rule: every reason for which a blob stays. A blob may be deleted only if none applies.

The same SQL serves a dry run, the explanation of one blob, and the transaction that condemns, so they agree.
A blob's grace is the time for which it is kept after it was last uploaded, found, checked or dereferenced.
"""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Duration, Instant, Size
from hold.records.blob_lifetime.queries import BlobRow
from hold.records.blob_lifetime.states import IS_STORED, LARGEST_METADATA, is_condemned_at
from hold.records.blob_lifetime.unreconciled import IMPORTED_FACT
from hold.records.removals.held_blobs import has_entry

REASONS = {
    "referenced": "a manifest references it",
    "uploading": "an upload of it is being completed",
    "taken-down": "a manifest that is taken down needs it, in case the takedown is lifted",
    "trash": "a manifest in the trash needs it",
    "unknown-config": "it could be the config of a manifest whose config is not known yet",
    "owner-not-reconciled": "a user who uploaded, checked or used it has a PDS that could not be read",
    "unknown-owner": "it is older than a restore, import or adoption, and not every user has been reconciled",
    "grace": "its grace has not passed",
    "delete-in-doubt": "an earlier delete may still take effect, so it stays condemned until that has expired",
}

_UNRECONCILED = "SELECT 1 FROM gc_unreconciled u WHERE u.waived = 0 AND NOT (u.did = ANY($4))"
_UNKNOWN_CONFIG = """SELECT 1 FROM (
    SELECT user_did, digest FROM manifests WHERE config_known = 0
    UNION ALL SELECT user_did, digest FROM removed_manifests
    WHERE config_known = 0 AND (trash_until > $7 OR taken_down_until > $7)
) AS m WHERE NOT (m.user_did || ' ' || m.digest = ANY($5))"""

_REFERENCE = (
    "SELECT 1 FROM blob_refs r WHERE NOT (r.user_did || ' ' || r.manifest = ANY($6)) AND r.digest_id ="
)

# The blobs `b` that no layer or config names, joined to their rows `d` in `digests`. It starts from `digests`,
# because that table and the index of references are both in the order of the digests' numbers.
_UNREFERENCED = f"""(SELECT id, digest FROM digests WHERE NOT EXISTS ({_REFERENCE} digests.id)) AS d
    CROSS JOIN blobs b WHERE b.digest = d.digest"""

# The first reason that applies to a row of `blobs b`, or NULL. It takes `KeepCriteria.args`: $1 is `grace_cutoff`,
# $2 to $6 are the fields of `ReconciliationPreview` in their order, which are empty outside a dry run, and $7 is `now`.
KEEP_REASON = f"""CASE
    WHEN EXISTS ({_REFERENCE} b.digest_id) OR b.digest = ANY($2) THEN 'referenced'
    WHEN EXISTS (SELECT 1 FROM uploads u WHERE u.publishing = b.digest) THEN 'uploading'
    WHEN {has_entry("b.digest", "rm.taken_down_until > $7")} THEN 'taken-down'
    WHEN {has_entry("b.digest", "rm.trash_until > $7")} THEN 'trash'
    WHEN b.size <= {LARGEST_METADATA} AND EXISTS ({_UNKNOWN_CONFIG}) AND (
        (b.found = 1 AND EXISTS (SELECT 1 FROM facts WHERE name = '{IMPORTED_FACT}'))
        OR EXISTS (
            SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id
            AND EXISTS ({_UNKNOWN_CONFIG} AND m.user_did = c.user_did)
        )
    ) THEN 'unknown-config'
    WHEN EXISTS (
        SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id
        AND (c.user_did = ANY($3) OR EXISTS ({_UNRECONCILED} AND u.did = c.user_did))
    ) THEN 'owner-not-reconciled'
    WHEN b.found = 1 AND EXISTS ({_UNRECONCILED} AND u.awaited = 1) THEN 'unknown-owner'
    WHEN b.touched_at > $1 AND {IS_STORED} THEN 'grace'
END"""


@dataclass
class ReconciliationPreview:
    """In a dry run, the changes that reconciliation would have made. A real run makes them, and leaves this empty."""

    spared: set[Digest] = field(default_factory=set)
    """The blobs of the manifests that would be recorded, completed or put in the trash."""
    unreadable: set[Did] = field(default_factory=set)
    """Users who would become unreconciled."""
    cleared: set[Did] = field(default_factory=set)
    """Users who would no longer be unreconciled."""
    config_resolved: set[tuple[Did, Digest]] = field(default_factory=set)
    """Manifests that would no longer have an unknown config."""
    removed: set[tuple[Did, Digest]] = field(default_factory=set)
    """Manifests that would be removed. Filled only if neither the trash nor the grace would keep their blobs."""


@dataclass(frozen=True)
class KeepCriteria:
    now: Instant
    grace_cutoff: Instant
    """Grace has passed for blobs last touched at or before this instant."""
    preview: ReconciliationPreview = field(default_factory=ReconciliationPreview)

    @property
    def args(self) -> tuple[Any, ...]:
        preview = self.preview
        return (
            self.grace_cutoff,
            list(preview.spared),
            list(preview.unreadable),
            list(preview.cleared),
            [" ".join(manifest) for manifest in preview.config_resolved],
            [" ".join(manifest) for manifest in preview.removed],
            self.now,
        )


class Amount(NamedTuple):
    blobs: int = 0
    size: Size = NO_BYTES


class Tally(NamedTuple):
    kept: list[tuple[str, Amount]]
    """How much each reason keeps. A reason may be listed more than once."""
    unused: Amount
    """Blobs with no reason to stay, apart from the ones in `in_doubt`."""
    in_doubt: Amount
    """Blobs with no reason to stay, for which an earlier request to delete them may still take effect."""


def grace_ends_at(row: BlobRow, grace: Duration) -> Instant:
    return row.touched_at + grace


async def keep_reason(sql: Sql, digest: Digest, criteria: KeepCriteria) -> str | None:
    """A key of REASONS, or None if the blob may be deleted."""
    reason: str | None = await sql.value(
        f"SELECT {KEEP_REASON} FROM blobs b WHERE digest = $8", *criteria.args, digest
    )
    return reason


async def tally_blobs(db: Database, criteria: KeepCriteria) -> Tally:
    """Apply the rule to every blob."""
    async with db.snapshot() as snapshot:
        [(all_blobs, all_size)] = await snapshot.all("SELECT COUNT(*), COALESCE(SUM(size), 0) FROM blobs")
        groups = await snapshot.all(
            f"""SELECT {KEEP_REASON}, {is_condemned_at("$7")}, COUNT(*), SUM(size)
                FROM {_UNREFERENCED} GROUP BY 1, 2""",
            *criteria.args,
        )
    kept = [(reason, Amount(blobs, size)) for reason, _, blobs, size in groups if reason]
    if others := all_blobs - sum(group[2] for group in groups):
        kept.append(("referenced", Amount(others, all_size - sum(group[3] for group in groups))))
    going = {bool(condemned): Amount(blobs, size) for reason, condemned, blobs, size in groups if not reason}
    return Tally(kept, unused=going.get(False, Amount()), in_doubt=going.get(True, Amount()))


async def unused_batches(db: Database, criteria: KeepCriteria, batch: int) -> AsyncIterator[list[Digest]]:
    """The blobs that no reason keeps. Each batch is read when it is asked for."""
    query = f"SELECT d.id, d.digest FROM {_UNREFERENCED} AND d.id > $8 AND {KEEP_REASON} IS NULL ORDER BY 1 LIMIT $9"
    after = 0
    while rows := await db.scan(query, *criteria.args, after, batch):
        yield [digest for _, digest in rows]
        after = rows[-1][0]
