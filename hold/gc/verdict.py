"""Why a blob stays. This one rule serves the preview, the explanation, and the transaction that condemns."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from hold.gc.doubts import IMPORTED_FACT

POSSIBLE_CONFIG_SIZE = 4 * 1024 * 1024

REASONS = {
    "referenced": "a manifest references it",
    "uploading": "an upload of it is being completed",
    "unknown-config": "it could be the config of a manifest whose config is not known yet",
    "owner-not-reconciled": "a user who uploaded, checked or used it has a PDS that could not be read",
    "unknown-owner": "it is older than a restore, import or adoption, and not every user has been reconciled",
    "grace": "its grace has not passed",
    "delete-in-doubt": "an earlier delete may still take effect, so it stays condemned until that has expired",
}

# An expression over `blobs b`: the first reason that applies, or NULL. It takes `Criteria.args` as $1 to $3.
KEEP_REASON = f"""CASE
    WHEN EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest = b.digest)
      OR EXISTS (SELECT 1 FROM manifests m WHERE m.digest = b.digest)
      OR b.digest = ANY($2) THEN 'referenced'
    WHEN EXISTS (SELECT 1 FROM uploads u WHERE u.publishing = b.digest) THEN 'uploading'
    WHEN b.size <= {POSSIBLE_CONFIG_SIZE} AND EXISTS (SELECT 1 FROM manifests WHERE config_known = 0) AND (
        (b.found = 1 AND EXISTS (SELECT 1 FROM facts WHERE name = '{IMPORTED_FACT}'))
        OR EXISTS (
            SELECT 1 FROM claims c WHERE c.digest = b.digest
            AND EXISTS (SELECT 1 FROM manifests m WHERE m.user_did = c.user_did AND m.config_known = 0)
        )
    ) THEN 'unknown-config'
    WHEN EXISTS (
        SELECT 1 FROM claims c WHERE c.digest = b.digest AND (
            c.user_did = ANY($3)
            OR EXISTS (SELECT 1 FROM gc_unreconciled u WHERE u.did = c.user_did AND u.waived = 0)
        )
    ) THEN 'owner-not-reconciled'
    WHEN b.found = 1 AND EXISTS (SELECT 1 FROM gc_unreconciled WHERE awaited = 1 AND waived = 0)
        THEN 'unknown-owner'
    WHEN b.touched_at > $1 AND b.condemned_until IS NULL THEN 'grace'
END"""


@dataclass(frozen=True)
class Criteria:
    touched_by: int
    """Grace has passed for blobs last touched at or before this instant."""
    spared: Collection[str] = ()
    """In a dry run: blobs of the manifests that reconciliation would record."""
    unreadable: Collection[str] = ()
    """In a dry run: users whose PDS could not be read."""

    @property
    def args(self) -> tuple[Any, ...]:
        return self.touched_by, list(self.spared), list(self.unreadable)
