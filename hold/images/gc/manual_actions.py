"""What people ask of GC besides a run: explanations, giving up pending blobs, adoption and waivers."""

from collections.abc import Sequence
from dataclasses import dataclass

from hold.backends.blob_stores.store import DELETE_BATCH
from hold.backends.db.base import Database
from hold.base.clock import Clock, format_instant
from hold.base.errors import BadRequest, Unavailable
from hold.images.gc.collector import NOT_ADOPTED
from hold.images.gc.reconcile import Reconciler
from hold.images.gc.report import Report
from hold.images.uploads.service import Uploads
from hold.records.audit import audit
from hold.records.blob_lifetime import unreconciled
from hold.records.blob_lifetime.claims import claim, release_claims
from hold.records.blob_lifetime.deletion import BlobDeleter
from hold.records.blob_lifetime.finder import BlobFinder, blob_row, is_referenced
from hold.records.blob_lifetime.keep_rule import KEEP_REASON, REASONS, KeepCriteria, ReconciliationPreview
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.storage_marker import StorageMarker
from hold.records.ledger.model import Manifest

_LISTED = 20


@dataclass(frozen=True)
class Explanation:
    reason: str
    message: str
    size: int | None = None
    collectable_at: int | None = None
    manifests: Sequence[str] = ()
    claimants: Sequence[str] = ()


@dataclass(frozen=True)
class ManualGcActions:
    db: Database
    clock: Clock
    finder: BlobFinder
    marker: StorageMarker
    reconciler: Reconciler
    deleter: BlobDeleter
    uploads: Uploads
    grace: int

    async def explain(self, digest: str) -> Explanation:
        # Before `locate`, which would give a blob whose delete failed a new grace.
        row = await blob_row(self.db, digest)
        if row and row.condemned_until is not None:
            return Explanation(
                "condemned", "its delete has begun: this run or the next finishes it", row.size
            )
        size = await self.finder.locate(digest)
        row = await blob_row(self.db, digest)
        manifests = await self._manifests_using(digest)
        if size is None or row is None:
            if await is_referenced(self.db, digest):
                return Explanation(
                    "missing", "a manifest needs it, but storage lacks it", manifests=manifests
                )
            return Explanation("absent", "it is not stored here")
        criteria = KeepCriteria(self.clock.now() - self.grace)
        reason = await self.db.value(
            f"SELECT {KEEP_REASON} FROM blobs b WHERE digest = $7", *criteria.args, digest
        )
        claimants = await self.db.column(
            f"SELECT user_did FROM claims WHERE digest_id = {id_of('$1')} LIMIT $2", digest, _LISTED
        )
        if reason not in (None, "grace"):
            return Explanation(reason, f"it stays: {REASONS[reason]}", size, None, manifests, claimants)
        if not await self.marker.is_ours():
            return Explanation("not-adopted", f"it stays: {NOT_ADOPTED}", size, claimants=claimants)
        due = row.touched_at + self.grace
        when = f"the first run after {format_instant(due)}" if reason else "the next run"
        return Explanation(
            reason or "unused", f"nothing references it: it goes at {when}", size, due, (), claimants
        )

    async def reconcile_user(self, user: str, *, by_admin: bool = False) -> Report:
        """Users who ask for themselves are held to their limits, or asking would be a way round them."""
        if not user.startswith("did:key:") and not await unreconciled.is_known(self.db, user):
            raise BadRequest("UserNotFound", f"{user} is not crew and has no records here")
        report, _ = await self._reconcile(user, by_admin=by_admin)
        return report

    async def release_pending(self, user: str, *, by_admin: bool = False) -> tuple[int, int]:
        """Returns the bytes released, open uploads included, and how many blobs could be deleted at once."""
        aborted = await self.uploads.abort_all(user)
        if not await self.db.one(
            "SELECT 1 FROM claims WHERE user_did = $1 AND state = 'pending' LIMIT 1", user
        ):
            return aborted, 0
        # A pending blob may belong to a manifest whose notification was lost.
        _, refused = await self._reconcile(user, by_admin=by_admin)
        may_delete = await self.marker.is_ours()
        async with self.db.write() as tx:
            released = await release_claims(tx, user)
            needed = {digest: released.pop(digest) for digest in refused & released.keys()}
            await claim(tx, user, needed, "pending", self.clock.now())
        digests = list(released) if may_delete else []
        deleted = 0
        for start in range(0, len(digests), DELETE_BATCH):
            batch = digests[start : start + DELETE_BATCH]
            swept = await self.deleter.delete(batch, KeepCriteria(self.clock.now()), sole_uploader=user)
            deleted += len(swept.deleted)
        return aborted + sum(released.values()), deleted

    async def adopt(self, actor: str) -> bool:
        """Returns False if the storage was already this database's."""
        if await self.marker.is_ours():
            return False
        async with self.db.write() as tx:
            await unreconciled.await_everyone(tx, self.clock.now(), "storage was adopted")
            await audit(tx, self.clock.now(), actor, "gc.adopted", None)
        await self.marker.claim()
        return True

    async def waive(self, actor: str, users: Sequence[str]) -> None:
        async with self.db.write() as tx:
            if unknown := sorted(set(users) - set(await unreconciled.waive(tx, users))):
                raise BadRequest("UserNotFound", f"GC is not waiting for {unknown[0]}")
            for user in set(users):
                await audit(tx, self.clock.now(), actor, "gc.waived", user)

    async def _reconcile(self, user: str, *, by_admin: bool) -> tuple[Report, set[str]]:
        """Also returns the blobs of the manifests that a limit refused."""
        refused: set[str] = set()
        report = Report("request", False, self.grace, self.clock.now())
        async with self.db.exclusive(f"reconcile:{user}") as mine:
            if not mine:
                raise Unavailable("ReconciliationRunning", f"the PDS of {user} is being read: try again")
            await self.reconciler.one(user, report, ReconciliationPreview(), None if by_admin else refused)
        return report, refused

    async def _manifests_using(self, digest: str) -> list[str]:
        rows = await self.db.all(
            f"""SELECT user_did, manifest FROM blob_refs WHERE digest_id = {id_of("$1")}
               UNION ALL SELECT user_did, digest FROM manifests WHERE digest = $1 LIMIT $2""",
            digest,
            _LISTED,
        )
        return sorted({Manifest(user, manifest).uri for user, manifest in rows})
