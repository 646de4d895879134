"""Saying why one blob is still in storage, when it will go, or why it went."""

from collections.abc import Sequence
from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.clock import Clock, format_instant
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Duration, Instant, Size
from hold.records.blob_lifetime.claims import claimants_of
from hold.records.blob_lifetime.deletion_log import DeletedBlob, find_deletion
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.keep_rule import REASONS, KeepCriteria, grace_ends_at, keep_reason
from hold.records.blob_lifetime.queries import BlobRow, blob_row
from hold.records.ledger.gaps import manifests_waiting_for
from hold.records.ledger.model import manifest_uri
from hold.records.ledger.queries import manifests_using
from hold.records.ownership.service import StorageOwnership
from hold.records.removals.held_blobs import holders_of

_LISTED = 20
_DELETED_BY = {
    "gc": "the GC run {run}",
    "release": "its uploader, who released it",
    "trash-emptied": "the emptying of a trash",
    "room-needed": "an upload that needed its room in the trash",
}


@dataclass(frozen=True)
class Explanation:
    reason: str
    message: str
    size: Size | None = None
    collectable_at: Instant | None = None
    manifests: Sequence[str] = ()
    claimants: Sequence[Did] = ()
    deleted: DeletedBlob | None = None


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
            return await self._explain_absence(digest, row, manifests)
        now = self.clock.now()
        reason = await keep_reason(self.db, digest, KeepCriteria(now, now - self.grace))
        claimants = await claimants_of(self.db, digest, _LISTED)
        if reason not in (None, "grace", "trash", "taken-down"):
            return Explanation(reason, f"it stays: {REASONS[reason]}", size, None, manifests, claimants)
        holders = await holders_of(self.db, digest, _LISTED)
        manifests = list(dict.fromkeys(manifest_uri(holder.user, holder.manifest) for holder in holders))
        if problem := (await self.ownership.look()).problem:
            return Explanation("not-adopted", f"it stays: {problem}", size, None, manifests, claimants)
        due = max([grace_ends_at(row, self.grace), *(holder.until for holder in holders)])
        why = REASONS[reason] if reason in ("trash", "taken-down") else "nothing references it"
        when = f"the first run after {format_instant(due)}" if reason else "the next run"
        return Explanation(reason or "unused", f"{why}: it goes at {when}", size, due, manifests, claimants)

    async def _explain_absence(
        self, digest: Digest, row: BlobRow | None, manifests: list[str]
    ) -> Explanation:
        if row and row.damaged_size is not None:
            message = "storage has other bytes under its name: the next upload of it replaces them"
            return Explanation("damaged", message, row.size, manifests=manifests)
        if not manifests:
            waiting = await manifests_waiting_for(self.db, digest, _LISTED)
            manifests = [manifest_uri(*manifest) for manifest in waiting if manifest[1] != digest]
        deleted = await find_deletion(self.db, digest)
        history = f". {_history(deleted)}" if deleted else ""
        if manifests:
            message = f"a manifest needs it, but storage lacks it{history}"
            return Explanation("missing", message, manifests=manifests, deleted=deleted)
        return Explanation(
            "absent", f"it is not stored here{history}", deleted and deleted.size, deleted=deleted
        )


def last_manifest_of(deleted: DeletedBlob) -> str | None:
    user, digest = deleted.last_user, deleted.last_manifest
    return manifest_uri(user, digest) if user and digest else None


def _history(deleted: DeletedBlob) -> str:
    by = _DELETED_BY[deleted.cause].format(run=deleted.run)
    last = last_manifest_of(deleted)
    needed = f", and was last needed by {last}" if last else ""
    return f"It was deleted at {format_instant(deleted.deleted_at)} by {by}{needed}"
