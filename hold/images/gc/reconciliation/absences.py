"""What to do about a manifest whose record is absent from its owner's PDS.

Usually the user has deleted it, and it goes to the trash. But a record is also absent after a move to another PDS that
is not finished, or after a PDS was restored from a backup. If there is a sign of that, the absence is *suspect*: the
manifest stays until its record returns, or until its owner or an admin confirms the deletion.
"""

from collections.abc import Collection
from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant
from hold.base.text import counted
from hold.images.gc.reconciliation.reading import Reading
from hold.images.manifests.remover import ManifestRemover
from hold.images.pds.records import end_suspicion, note_suspect
from hold.images.trash.service import Trash
from hold.policy.alerts.service import Alert, Alerts
from hold.records.audit import audit

BLANK_REPO = "the repo has no records of any kind"


@dataclass(frozen=True)
class Absences:
    db: Database
    clock: Clock
    remover: ManifestRemover
    trash: Trash
    alerts: Alerts

    async def apart_from_kept_children(
        self, user: Did, going: Collection[Digest]
    ) -> tuple[set[Digest], set[Digest]]:
        """Those of the manifests that can go together, and all the children that a remaining index keeps."""
        links = await self.db.scan("SELECT parent, child FROM manifest_children WHERE user_did = $1", user)
        going = set(going)
        while going & (kept := {child for parent, child in links if parent not in going}):
            going -= kept
        return going, kept

    async def suspect(self, reading: Reading, digests: Collection[Digest], reason: str) -> None:
        """For absences that have just become suspect."""
        if reading.dry_run:
            return
        user, data = reading.user, {"manifests": len(digests), "reason": reason}
        summary = (
            f"The PDS of {user} lacks the records of {counted(len(digests), 'manifest')}, and {reason}. "
            "Nothing has been removed. If they were deleted on purpose, confirm that in the console or with "
            f"`hold gc confirm {user}`."
        )
        async with self.db.write() as tx:
            await note_suspect(tx, user, digests)
            await audit(tx, self.clock.now(), None, "manifests.suspect", user, **data)
            await self.alerts.to_user(
                tx, user, alert := Alert("manifests.suspect", summary, {"userDid": user, **data})
            )
            await self.alerts.to_operator(tx, alert)

    async def remove(self, reading: Reading, absent: Collection[Digest], wholly: Collection[Digest]) -> None:
        """`wholly` has those that would leave every one of their repositories."""
        user, report = reading.user, reading.report
        if not reading.dry_run:
            report.reconciled.removed += await self._trash(None, user, absent, reading.renewal_cutoff)
            return
        going, kept = await self.apart_from_kept_children(user, wholly)
        report.reconciled.removed += len(set(absent) - kept)
        if not self.trash.trash_time:
            reading.preview.config_resolved.update((user, digest) for digest in going)
            reading.preview.removed.update((user, digest) for digest in going if not report.grace)

    async def confirm(self, actor: Did, user: Did, suspects: Collection[Digest], asked_at: Instant) -> int:
        """Move suspect manifests to the trash, unless they were pushed after `asked_at`. Returns how many went."""
        count = await self._trash(actor, user, suspects, asked_at)
        async with self.db.write() as tx:
            await end_suspicion(tx, user, suspects)
        return count

    async def _trash(self, actor: Did | None, user: Did, digests: Collection[Digest], cutoff: Instant) -> int:
        left = sorted(digests)
        # A child can be removed only after its index, so repeat until a pass removes nothing.
        while removed := await self.remover.trash_if_stale(user, left, cutoff):
            left = [digest for digest in left if digest not in removed]
        if count := len(digests) - len(left):
            async with self.db.write() as tx:
                action = "manifests.confirmed" if actor else "manifests.reconciled"
                await audit(tx, self.clock.now(), actor, action, user, removed=count)
            await self.trash.trim(user)
        return count
