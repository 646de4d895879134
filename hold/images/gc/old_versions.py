"""The part of a run that frees the old versions in a versioned bucket, and reports those that stay.

A blob's versions go when it is deleted. This finds the ones that were missed, such as those from an earlier release.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database
from hold.base.digest import Digest
from hold.base.errors import Unavailable
from hold.base.quantities import NO_BYTES
from hold.images.gc.report import Report
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.keep_rule import Amount, ReconciliationPreview
from hold.records.blob_lifetime.queries import is_referenced
from hold.records.removals.held_blobs import has_entry

OLD_VERSION = "old-version"
WHY_IT_STAYS = "it is an old version in a versioned bucket"

_OTHERWISE_NEEDED = f"""SELECT 1 WHERE {has_entry("$1", "COALESCE(rm.trash_until, rm.taken_down_until) IS NOT NULL")}
    OR EXISTS (SELECT 1 FROM absent_layers WHERE digest = $1)"""
# A listing may show a version that is being written as an old one. Such a blob has an upload, and then a row.
_IS_OR_WILL_BE_STORED = """SELECT 1 FROM uploads WHERE publishing = $1
    UNION ALL SELECT 1 FROM blobs WHERE digest = $1"""
_AWAITED_USER = (
    "SELECT 1 FROM gc_unreconciled WHERE awaited = 1 AND waived = 0 AND NOT (did = ANY($1)) LIMIT 1"
)


@dataclass(frozen=True)
class OldVersionSweep:
    db: Database
    store: BlobStore
    finder: BlobFinder

    async def run(
        self, report: Report, retained: Amount, preview: ReconciliationPreview, *, reconciled: bool
    ) -> None:
        """`retained` is what this run deleted without freeing its bytes. `reconciled` is whether it read the PDSes."""
        knows_every_image = reconciled and not await self.db.one(_AWAITED_USER, list(preview.cleared))
        judge = partial(self._dispensable, report.unrecorded_blobs if knows_every_image else None)
        try:
            found = await self.store.sweep_versions(judge, dry_run=report.dry_run)
        except Unavailable as fault:
            report.add_error(f"old versions were not looked for: {fault.message}")
            return
        if report.dry_run and (found.are_kept_on_purpose or found.problem):
            retained, report.reclaimed_bytes = Amount(report.deleted_blobs, report.reclaimed_bytes), NO_BYTES
            found.kept, found.kept_size = found.kept + retained.blobs, found.kept_size + retained.size
        report.reclaimed_bytes += found.freed
        if found.problem:
            report.add_error(
                f"the bucket keeps old versions, and their bytes were not freed: {found.problem}"
            )
        could_not_list = (found.problem or found.are_kept_on_purpose) and found.kept < retained.blobs
        if could_not_list:
            found.kept, found.kept_size = retained
        if found.kept:
            report.add_kept(OLD_VERSION, found.kept, found.kept_size)

    async def _dispensable(
        self, unrecorded: Collection[Digest] | None, blobs: Mapping[Digest, bool]
    ) -> Collection[Digest]:
        """If someone else has deleted or damaged a blob that an image needs, an old version is its only good copy.

        `unrecorded` has the blobs of the images that only a PDS knows. It is None if there may be any others.
        """

        async def may_go(digest: Digest, is_stored: bool) -> bool:
            if is_stored:
                return bool(await self.finder.verify(digest))
            return not (unrecorded is None or digest in unrecorded or await self._is_needed(digest))

        return [digest for digest, is_stored in blobs.items() if await may_go(digest, is_stored)]

    async def _is_needed(self, digest: Digest) -> bool:
        return bool(
            await self.db.one(_IS_OR_WILL_BE_STORED, digest)
            or await is_referenced(self.db, digest)
            or await self.db.one(_OTHERWISE_NEEDED, digest)
        )
