"""What people ask of GC besides a run. Whatever gives up blobs first reads the user's PDS, which may name them."""

from collections.abc import Sequence
from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did, is_key_identity
from hold.base.digest import Digest
from hold.base.errors import BadRequest, Unavailable
from hold.base.quantities import NO_BYTES, Duration, Size
from hold.images.gc.reconciliation.absences import Absences
from hold.images.gc.reconciliation.service import Reconciler
from hold.images.gc.report import Report
from hold.images.pds.records import suspects_of
from hold.images.trash.service import Emptied, Trash
from hold.images.uploads.service import Uploads
from hold.records.audit import audit
from hold.records.blob_lifetime import transitions, unreconciled
from hold.records.blob_lifetime.claims import has_claims
from hold.records.blob_lifetime.deletion import BlobDeleter
from hold.records.blob_lifetime.keep_rule import ReconciliationPreview
from hold.records.crew.access import Actor
from hold.records.ownership.service import StorageOwnership
from hold.records.removals.entries import all_entries_of


@dataclass(frozen=True)
class ManualGcActions:
    db: Database
    clock: Clock
    ownership: StorageOwnership
    reconciler: Reconciler
    deleter: BlobDeleter
    uploads: Uploads
    absences: Absences
    trash: Trash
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
        done = await self.deleter.delete_at_once(user, list(released) if may_delete else [], "release")
        return aborted + sum(released.values(), NO_BYTES), len(done.deleted)

    async def empty_trash(self, actor: Actor, user: Did) -> Emptied:
        """It also ends the wait of what was deleted by name, but not of what is taken down."""
        if actor.did != user:
            actor.require_admin()
        async with self.db.snapshot() as sql:
            # Chosen first, so that nothing goes which the reading puts in the trash and nobody has seen there.
            chosen = [
                entry for entry in await all_entries_of(sql, user) if entry.why.taken_down_until is None
            ]
        if not chosen:
            return Emptied()
        _, refused = await self._reconcile(actor, user)
        return await self.trash.empty(actor.did, user, chosen, keep=refused)

    async def confirm_deletions(self, actor: Actor, user: Did) -> int:
        """Move the manifests whose absence is suspect to the trash. Returns how many there were."""
        if actor.did != user:
            actor.require_admin()
        asked_at, shown = self.clock.now(), await suspects_of(self.db, user)
        if not shown:
            return 0
        await self._reconcile(actor, user)  # Some records may have returned.
        still_absent = set(shown).intersection(await suspects_of(self.db, user))
        count = await self.absences.confirm(actor.did, user, still_absent, asked_at)
        await self._reconcile(actor, user)  # GC then stops keeping everything of theirs.
        return count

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
