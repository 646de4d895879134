"""Recording a manifest whose record is in its owner's PDS: its notification was lost, or it was in the trash.

Users write their own records, and may name any blob in them. So the limits apply, though loosely, since the image may
be in use. A manifest that is beyond them goes to the trash.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock
from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.base.quantities import NO_BYTES, Instant
from hold.base.text import counted
from hold.images.gc.reconciliation.reading import Reading
from hold.images.manifests.push import Push
from hold.images.manifests.putting_back import (
    put_back,
    put_children_back,
    put_referrers_back,
    removed_descendants,
    was_deleted_for_good,
)
from hold.images.manifests.times import date_by_record
from hold.images.manifests.writer import ManifestWriter
from hold.images.pds.ignored import Ignored, find_ignored, ignore
from hold.images.trash.restorer import Restorer
from hold.images.trash.service import Trash
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.records.audit import audit
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.queries import stored_blobs, were_all_found
from hold.records.ledger.model import NO_REPOSITORY
from hold.records.ledger.queries import held_digests
from hold.records.ledger.totals import Plan
from hold.records.pds.writer import Repo
from hold.records.removals.entries import Entry, blobs_of, entries_of
from hold.records.removals.takedowns import causes_of


class _Skipped(Exception):
    """Raised to undo the transaction."""


@dataclass(frozen=True)
class Recovery:
    db: Database
    clock: Clock
    repo: Repo
    writer: ManifestWriter
    restorer: Restorer
    trash: Trash
    finder: BlobFinder
    quota: QuotaEnforcer
    alerts: Alerts

    async def record(
        self, reading: Reading, push: Push, cid: str, created_at: Instant | None, *, known: bool
    ) -> bool:
        """Returns whether the manifest was recorded. `cid` and `created_at` are the record's.

        One that is `known` here gains whichever of its blobs are stored. A new one needs all but foreign layers.
        """
        if reading.dry_run:
            return await self._preview(reading, push, cid, known=known)
        await self.finder.discover([push.digest, *(blob.digest for blob in push.blobs)])
        try:
            async with self.repo.write() as change:
                await _require_unchanged(change.tx, reading, push.digest)
                draft = await self.writer.draft(change, push)
                is_whole = push.is_whole_with(draft.stored)
                if not draft.plan.before.placements and (known or not is_whole):
                    raise _Skipped
                reading.left_waiting |= not is_whole
                if draft.adds_nothing:
                    return False
                admit = partial(self._admit, change.tx, reading, push.digest, cid)
                children = await put_children_back(
                    self.writer, change, push, admit, deleted_too=_was_deleted(reading, push.digest)
                )
                draft = await self.writer.draft(change, push) if children else draft
                await admit(draft.plan)
                await self.writer.record(change, push, draft, cid)
                await put_referrers_back(self.writer, change, children, self.quota)
                before, after = draft.plan.before.placements, draft.plan.after.placements
                if (
                    created_at
                    and push.repository not in before
                    and (reading.awaited or NO_REPOSITORY in before)
                ):
                    await date_by_record(
                        change.tx, push.place, after[push.repository].rkey, min(created_at, change.now)
                    )
        except _Skipped:
            return _skip(reading, push)
        except QuotaExceeded as refusal:
            return await self._refuse(reading, push, cid, refusal, is_in_trash=False)
        reading.returned_with_an_index.update(child.digest for child in children)
        reading.report.reconciled.recorded += 1
        return True

    async def restore(self, reading: Reading, entries: Sequence[Entry], cid: str) -> bool:
        """For a manifest that went to the trash because its record was absent. Returns whether it was put back."""
        push = Push.of_entry(entries[0])
        if reading.dry_run:
            reading.preview.spared.update(await blobs_of(self.db, [entry.id for entry in entries]))
            return await self._preview(reading, push, cid, known=False)
        await self.restorer.ask_storage(entries)
        try:
            async with self.repo.write() as change:
                await _require_unchanged(change.tx, reading, entries[0].digest)
                admit = partial(self._admit, change.tx, reading, push.digest, cid)
                children = await put_children_back(self.writer, change, push, admit, deleted_too=False)
                for entry in entries:
                    if entry not in await entries_of(change.tx, entry.user, entry.digest):
                        raise _Skipped
                    await put_back(self.writer, change, entry, admit, cid=cid)
                await put_referrers_back(self.writer, change, children, self.quota)
        except (_Skipped, BadRequest):
            return _skip(reading, push)
        except QuotaExceeded as refusal:
            return await self._refuse(reading, push, cid, refusal, is_in_trash=True)
        reading.returned_with_an_index.update(child.digest for child in children)
        reading.report.reconciled.recorded += 1
        return True

    async def finish(self, reading: Reading) -> None:
        """Call it after every reading, also one that failed."""
        if reading.dry_run:
            return
        if reading.over_limit:
            user, count = reading.user, len(reading.over_limit)
            data = {"userDid": user, "manifests": count}
            summary = (
                f"The PDS of {user} has {counted(count, 'manifest')} that the hold did not record, and put in the "
                f"trash: {reading.over_limit[0]}. Free some room, and restore what `hold trash list` still shows."
            )
            async with self.db.write() as tx:
                await audit(tx, self.clock.now(), None, "manifests.over_limit", user, manifests=count)
                await self.alerts.to_user(tx, user, alert := Alert("manifests.over_limit", summary, data))
                await self.alerts.to_operator(tx, alert)
            await self.trash.trim(user, reading.added_to_trash)

    async def _admit(self, tx: Tx, reading: Reading, digest: Digest, cid: str, plan: Plan) -> None:
        """`digest` and `cid` are of the record. The plan is for its manifest, or for a child of that."""
        if _was_over_limit(reading, digest, cid):
            await self.quota.require_fit(tx, plan, as_a_push=True)
        elif reading.refused is not None:
            await self.quota.admit_push(tx, plan)
        elif not await _is_from_before_the_restore(tx, reading, list(plan.gained)):
            await self.quota.require_fit(tx, plan, as_a_push=False)

    async def _refuse(
        self, reading: Reading, push: Push, cid: str, refusal: QuotaExceeded, *, is_in_trash: bool
    ) -> bool:
        reading.left_waiting = True
        if _was_over_limit(reading, push.digest, cid):
            return False
        if reading.refused is not None:
            reading.report.add_error(f"{push.digest} was not recorded: {refusal.message}")
            reading.refused.update([push.digest, *(blob.digest for blob in push.blobs)])
            return _skip(reading, push)
        with suppress(_Skipped):
            async with self.db.write() as tx:
                await _require_unchanged(tx, reading, push.digest)
                added = NO_BYTES if is_in_trash else await self.trash.put_over_limit(tx, push)
                await ignore(tx, push.user, push.digest, Ignored("over-limit", cid, self.clock.now()))
            reading.added_to_trash += added
            reading.over_limit.append(refusal.message)
            reading.report.reconciled.over_limit += 1
        return False

    async def _preview(self, reading: Reading, push: Push, cid: str, *, known: bool) -> bool:
        counts = reading.report.reconciled
        stored = (
            await stored_blobs(self.db, [push.digest, *(blob.digest for blob in push.blobs)], push.user)
        ).sizes
        if not (known or push.is_whole_with(stored)):
            return _skip(reading, push)
        layers = {layer.digest: stored[layer.digest] for layer in push.layers if layer.digest in stored}
        held = await held_digests(self.db, push.user, layers)
        gained = {digest: size for digest, size in layers.items() if digest not in held}
        again = _was_over_limit(reading, push.digest, cid)
        total = sum((reading.would_gain | gained).values(), NO_BYTES)
        fits = (
            gained.keys() <= reading.would_gain.keys()
            or (not again and await _is_from_before_the_restore(self.db, reading, list(gained)))
            or await self.quota.would_fit(self.db, push.user, total, as_a_push=again)
        )
        if fits or not again:
            children = await removed_descendants(self.db, push.user, [(push.repository, push.children)])
            returning = [
                each.id
                for each in children
                if not was_deleted_for_good(each) or _was_deleted(reading, push.digest)
            ]
            reading.preview.spared.update(stored, await blobs_of(self.db, returning))
        if not fits:
            counts.over_limit += not again
            return False
        reading.would_gain |= gained
        if known and (push.config or push.children):
            reading.preview.config_resolved.add((push.user, push.digest))
        counts.recorded += 1
        return True


def _skip(reading: Reading, push: Push) -> bool:
    reading.report.unrecorded_blobs.update([push.digest, *(blob.digest for blob in push.blobs)])
    reading.report.reconciled.skipped += 1
    reading.left_waiting = True
    return False


def _was_deleted(reading: Reading, digest: Digest) -> bool:
    """If so, the record that is being taken up is newer than that deletion, and so stands for a new push."""
    return digest in reading.ignored and reading.ignored[digest].reason == "deleted"


def _was_over_limit(reading: Reading, digest: Digest, cid: str) -> bool:
    ignored = reading.ignored.get(digest)
    return ignored is not None and ignored.reason == "over-limit" and ignored.covers(cid)


async def _is_from_before_the_restore(sql: Sql, reading: Reading, layers: Sequence[Digest]) -> bool:
    """Such a manifest was admitted by the hold whose data was restored or imported, so no limit applies to it."""
    return reading.awaited and await were_all_found(sql, layers)


async def _require_unchanged(sql: Sql, reading: Reading, digest: Digest) -> None:
    """The manifest may have been deleted or taken down since the reading began."""
    user = reading.user
    if await find_ignored(sql, user, digest) != reading.ignored.get(digest) or await causes_of(
        sql, user, digest
    ):
        raise _Skipped
