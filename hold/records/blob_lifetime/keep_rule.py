"""Why a blob stays. This one rule serves the preview, the explanation, and the transaction that condemns."""

from dataclasses import dataclass, field
from typing import Any

from hold.records.blob_lifetime.unreconciled import IMPORTED_FACT

LARGEST_METADATA = 4 * 1024 * 1024
"""A larger blob is not taken for a config or a manifest, unless a record charges for it."""

REASONS = {
    "referenced": "a manifest references it",
    "uploading": "an upload of it is being completed",
    "unknown-config": "it could be the config of a manifest whose config is not known yet",
    "owner-not-reconciled": "a user who uploaded, checked or used it has a PDS that could not be read",
    "unknown-owner": "it is older than a restore, import or adoption, and not every user has been reconciled",
    "grace": "its grace has not passed",
    "delete-in-doubt": "an earlier delete may still take effect, so it stays condemned until that has expired",
}

_IN_DOUBT = "SELECT 1 FROM gc_unreconciled u WHERE u.waived = 0 AND NOT (u.did = ANY($4))"
_UNKNOWN_CONFIG = (
    "SELECT 1 FROM manifests m WHERE m.config_known = 0 AND NOT (m.user_did || ' ' || m.digest = ANY($5))"
)

_REFERENCE = (
    "SELECT 1 FROM blob_refs r WHERE NOT (r.user_did || ' ' || r.manifest = ANY($6)) AND r.digest_id ="
)

# The blobs `b` that no layer or config names, with their numbers `d`. Both tables that it walks are in that order.
UNREFERENCED = f"""(SELECT id, digest FROM digests WHERE NOT EXISTS ({_REFERENCE} digests.id)) AS d
    CROSS JOIN blobs b WHERE b.digest = d.digest"""

# An expression over `blobs b`: the first reason that applies, or NULL. It takes `Criteria.args` as $1 to $6.
KEEP_REASON = f"""CASE
    WHEN EXISTS ({_REFERENCE} b.digest_id) OR b.size <= {LARGEST_METADATA} AND EXISTS (
        SELECT 1 FROM manifests m WHERE m.digest = b.digest AND NOT (m.user_did || ' ' || m.digest = ANY($6))
    ) OR b.digest = ANY($2) THEN 'referenced'
    WHEN EXISTS (SELECT 1 FROM uploads u WHERE u.publishing = b.digest) THEN 'uploading'
    WHEN b.size <= {LARGEST_METADATA} AND EXISTS ({_UNKNOWN_CONFIG}) AND (
        (b.found = 1 AND EXISTS (SELECT 1 FROM facts WHERE name = '{IMPORTED_FACT}'))
        OR EXISTS (
            SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id
            AND EXISTS ({_UNKNOWN_CONFIG} AND m.user_did = c.user_did)
        )
    ) THEN 'unknown-config'
    WHEN EXISTS (
        SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id
        AND (c.user_did = ANY($3) OR EXISTS ({_IN_DOUBT} AND u.did = c.user_did))
    ) THEN 'owner-not-reconciled'
    WHEN b.found = 1 AND EXISTS ({_IN_DOUBT} AND u.awaited = 1) THEN 'unknown-owner'
    WHEN b.touched_at > $1 AND b.condemned_until IS NULL THEN 'grace'
END"""


@dataclass
class ReconciliationPreview:
    """What reconciliation would have written in a dry run. Empty in a real one, which writes it."""

    spared: set[str] = field(default_factory=set)
    """Blobs of the manifests that it would record."""
    unreadable: set[str] = field(default_factory=set)
    """Users that it would put in doubt."""
    cleared: set[str] = field(default_factory=set)
    """Users that would no longer be in doubt."""
    settled: set[tuple[str, str]] = field(default_factory=set)
    """Manifests, by user and digest, that would no longer have an unknown config."""
    removed: set[tuple[str, str]] = field(default_factory=set)
    """Manifests that would go, and whose blobs no grace would then keep."""


@dataclass(frozen=True)
class KeepCriteria:
    touched_by: int
    """Grace has passed for blobs last touched at or before this instant."""
    preview: ReconciliationPreview = field(default_factory=ReconciliationPreview)

    @property
    def args(self) -> tuple[Any, ...]:
        preview = self.preview
        return (
            self.touched_by,
            list(preview.spared),
            list(preview.unreadable),
            list(preview.cleared),
            [" ".join(manifest) for manifest in preview.settled],
            [" ".join(manifest) for manifest in preview.removed],
        )
