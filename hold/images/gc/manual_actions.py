"""What people ask of GC besides a run: reading one PDS, releasing pending blobs, and waivers."""

from collections.abc import Sequence
from dataclasses import dataclass

from hold.backends.blob_stores.store import DELETE_BATCH
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did, is_key_identity
from hold.base.digest import Digest
from hold.base.errors import BadRequest, Unavailable
from hold.base.quantities import NO_BYTES, Duration, Size
from hold.images.gc.reconcile import Reconciler
from hold.images.gc.report import Report
from hold.images.uploads.service import Uploads
from hold.records.audit import audit
from hold.records.blob_lifetime import transitions, unreconciled
from hold.records.blob_lifetime.claims import has_claims
from hold.records.blob_lifetime.deletion import BlobDeleter
from hold.records.blob_lifetime.keep_rule import KeepCriteria, ReconciliationPreview
from hold.records.crew.access import Actor
from hold.records.ownership.service import StorageOwnership


@dataclass(frozen=True)
class ManualGcActions:
    db: Database
    clock: Clock
    ownership: StorageOwnership
    reconciler: Reconciler
    deleter: BlobDeleter
    uploads: Uploads
    grace: Duration

    async def reconcile_user(self, actor: Actor, user: Did) -> Report:
        """When users ask for themselves, their quota applies. Otherwise asking would be a way round the quota."""
        if not is_key_identity(user) and not await unreconciled.is_known(self.db, user):
            raise BadRequest("UserNotFound", f"{user} is not crew and has no records here")
        report, _ = await self._reconcile(actor, user)
        return report

    async def release_pending(self, actor: Actor, user: Did) -> tuple[Size, int]:
        """Returns the bytes released, open uploads included, and how many blobs could be deleted at once."""
        aborted = await self.uploads.abort_all(user)
        if not await has_claims(self.db, user, "pending"):
            return aborted, 0
        # A pending blob may belong to a manifest whose notification was lost.
        _, refused = await self._reconcile(actor, user)
        may_delete = (await self.ownership.look()).may_delete
        async with self.db.write() as tx:
            released = await transitions.release_pending(tx, user, self.clock.now(), keep=refused)
        digests = list(released) if may_delete else []
        deleted = 0
        for start in range(0, len(digests), DELETE_BATCH):
            batch = digests[start : start + DELETE_BATCH]
            swept = await self.deleter.delete(batch, KeepCriteria(self.clock.now()), sole_uploader=user)
            deleted += len(swept.deleted)
        return aborted + sum(released.values(), NO_BYTES), deleted

    async def waive(self, actor: Did, users: Sequence[Did]) -> None:
        async with self.db.write() as tx:
            if unknown := sorted(set(users) - set(await unreconciled.waive(tx, users))):
                raise BadRequest("UserNotFound", f"GC is not waiting for {unknown[0]}")
            for user in set(users):
                await audit(tx, self.clock.now(), actor, "gc.waived", user)

    async def _reconcile(self, actor: Actor, user: Did) -> tuple[Report, set[Digest]]:
        """Returns the report, and the blobs of the manifests that the user's quota refused."""
        refused: set[Digest] = set()
        report = Report("request", False, self.grace, self.clock.now())
        async with self.db.exclusive(f"reconcile:{user}") as mine:
            if not mine:
                raise Unavailable("ReconciliationRunning", f"the PDS of {user} is being read: try again")
            await self.reconciler.one(
                user, report, ReconciliationPreview(), refused if actor.did == user else None
            )
        return report, refused
