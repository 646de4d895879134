"""Saying why one blob is still in storage, or when it will go."""

from collections.abc import Sequence
from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.clock import Clock, format_instant
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Duration, Instant, Size
from hold.records.blob_lifetime.claims import claimants_of
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.keep_rule import REASONS, KeepCriteria, grace_ends_at, keep_reason
from hold.records.blob_lifetime.queries import blob_row, is_referenced
from hold.records.ledger.queries import manifests_using
from hold.records.ownership.service import StorageOwnership

_LISTED = 20


@dataclass(frozen=True)
class Explanation:
    reason: str
    message: str
    size: Size | None = None
    collectable_at: Instant | None = None
    manifests: Sequence[str] = ()
    claimants: Sequence[Did] = ()


@dataclass(frozen=True)
class BlobExplainer:
    db: Database
    clock: Clock
    finder: BlobFinder
    ownership: StorageOwnership
    grace: Duration

    async def explain(self, digest: Digest) -> Explanation:
        # This comes before `locate`, which would restart the grace of a blob whose deletion failed.
        row = await blob_row(self.db, digest)
        if row and not row.is_stored:
            return Explanation(
                "condemned", "its delete has begun: this run or the next finishes it", row.size
            )
        size = await self.finder.locate(digest)
        row = await blob_row(self.db, digest)
        manifests = await manifests_using(self.db, digest, _LISTED)
        if size is None or row is None:
            if await is_referenced(self.db, digest):
                return Explanation(
                    "missing", "a manifest needs it, but storage lacks it", manifests=manifests
                )
            return Explanation("absent", "it is not stored here")
        reason = await keep_reason(self.db, digest, KeepCriteria(self.clock.now() - self.grace))
        claimants = await claimants_of(self.db, digest, _LISTED)
        if reason not in (None, "grace"):
            return Explanation(reason, f"it stays: {REASONS[reason]}", size, None, manifests, claimants)
        if problem := (await self.ownership.look()).problem:
            return Explanation("not-adopted", f"it stays: {problem}", size, claimants=claimants)
        due = grace_ends_at(row, self.grace)
        when = f"the first run after {format_instant(due)}" if reason else "the next run"
        return Explanation(
            reason or "unused", f"nothing references it: it goes at {when}", size, due, (), claimants
        )
