"""The part of a run that frees the old versions in a versioned bucket, and reports those that stay.

A blob's versions go when it is deleted. This finds the ones that were missed, such as those from an earlier release.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database
from hold.base.digest import Digest
from hold.base.errors import Unavailable
from hold.base.quantities import NO_BYTES
from hold.images.gc.report import Report
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.keep_rule import Amount
from hold.records.blob_lifetime.queries import is_referenced
from hold.records.removals.held_blobs import has_entry

OLD_VERSION = "old-version"
WHY_IT_STAYS = "it is an old version in a versioned bucket"

_OTHERWISE_NEEDED = f"""SELECT 1 WHERE {has_entry("$1", "COALESCE(rm.trash_until, rm.taken_down_until) IS NOT NULL")}
    OR EXISTS (SELECT 1 FROM absent_layers WHERE digest = $1)"""


@dataclass(frozen=True)
class OldVersionSweep:
    db: Database
    store: BlobStore
    finder: BlobFinder

    async def run(self, report: Report, retained: Amount) -> None:
        """`retained` is what this run has deleted without freeing its bytes."""
        try:
            found = await self.store.sweep_versions(self._dispensable, dry_run=report.dry_run)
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
        if (
            found.problem or found.are_kept_on_purpose
        ) and found.kept < retained.blobs:  # It could not list them.
            found.kept, found.kept_size = retained
        if found.kept:
            report.add_kept(OLD_VERSION, found.kept, found.kept_size)

    async def _dispensable(self, blobs: Mapping[Digest, bool]) -> Collection[Digest]:
        """If someone else has deleted or damaged a blob that an image needs, an old version is its only good copy."""
        return [
            digest
            for digest, is_stored in blobs.items()
            if (await self.finder.verify(digest) if is_stored else not await self._is_needed(digest))
        ]

    async def _is_needed(self, digest: Digest) -> bool:
        return await is_referenced(self.db, digest) or bool(await self.db.one(_OTHERWISE_NEEDED, digest))
