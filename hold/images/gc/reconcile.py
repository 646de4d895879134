"""Bringing the ledger in line with the manifests in each user's own PDS.

A manifest is removed only when a complete listing lacks it, the PDS then says that it has no such record,
and the account is active. After any error, none of that user's manifests is removed, and their blobs are kept.
"""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import structlog

from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import WEB_PREFIX, Did, is_key_identity
from hold.base.digest import PREFIX, Digest, is_digest
from hold.base.errors import BadRequest, Unavailable
from hold.base.quantities import Instant
from hold.images.gc.report import Report
from hold.images.gc.user_pds import PdsError, UserPds, UserRecord
from hold.images.manifests.push import Push, parse_push
from hold.images.manifests.recorder import ManifestRecorder
from hold.images.manifests.remover import ManifestRemover
from hold.policy.quota.budget import QuotaExceeded
from hold.protocol.identity.outbound import Outbound
from hold.protocol.identity.resolver import DidResolver
from hold.protocol.lexicon import LexiconError, Lexicons
from hold.records.audit import audit
from hold.records.blob_lifetime import unreconciled
from hold.records.blob_lifetime.keep_rule import ReconciliationPreview
from hold.records.blob_lifetime.queries import stored_sizes
from hold.records.crew.access import Access
from hold.records.ledger.index import load_manifest
from hold.records.ledger.model import UNNAMED_MANIFEST

log = structlog.get_logger()


@dataclass(frozen=True)
class _RecordedManifest:
    """What this hold has recorded about one manifest."""

    complete: bool
    """It has manifest records, and its config is known."""
    removable: bool
    """In at least one repository, it is older than the grace period and was not pushed directly."""
    wholly_removable: bool


class HoldNames:
    """The DIDs and URLs by which a manifest record can name this hold."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = {_comparable(name) for name in names}

    def named_by(self, record: Mapping[str, Any]) -> bool:
        name = record.get("holdDid") or record.get("holdEndpoint")
        return isinstance(name, str) and _comparable(name) in self._names


def _comparable(name: str) -> str:
    """A did:web and the URL that it stands for compare equal."""
    name = name.strip().lower().replace("%3a", ":").rstrip("/")
    for prefix in (WEB_PREFIX, "https://", "http://"):
        name = name.removeprefix(prefix)
    return name.removesuffix(":443")


def _blobs_named(record: Mapping[str, Any]) -> set[str]:
    """The record has not been checked, and may be of any shape."""
    layers = record.get("layers")
    blobs = [record.get("config"), *(layers if isinstance(layers, list) else ())]
    return {str(blob.get("digest")) for blob in blobs if isinstance(blob, dict)}


def _cause(user: Did, error: Exception) -> str:
    """Describe an error for the report. Any error that a user's PDS causes fails that user, and the run goes on."""
    if isinstance(error, PdsError):
        return str(error).replace("\0", "")
    log.error("reconciling a user failed", user=user, exc_info=error)
    return "an internal error: see the log"


@dataclass(frozen=True)
class Reconciler:
    db: Database
    clock: Clock
    access: Access
    resolver: DidResolver
    outbound: Outbound
    lexicons: Lexicons
    recorder: ManifestRecorder
    remover: ManifestRemover
    names: HoldNames
    concurrency: int

    async def everyone(self, report: Report) -> ReconciliationPreview:
        preview = ReconciliationPreview()
        if report.dry_run:
            preview.cleared.update(await unreconciled.departed(self.db))
        else:
            async with self.db.write() as tx:
                await unreconciled.forget_departed(tx)
        async with self.db.snapshot() as snapshot:
            users = iter(await unreconciled.users_to_reconcile(snapshot))

        async def work() -> None:
            for user in users:
                await self.one(user, report, preview)

        # A fault of our own database or storage ends the run, but only once every worker has stopped.
        for fault in await asyncio.gather(*(work() for _ in range(self.concurrency)), return_exceptions=True):
            if fault is not None:
                raise fault
        return preview

    async def one(
        self, user: Did, report: Report, preview: ReconciliationPreview, refused: set[Digest] | None = None
    ) -> None:
        """Reconcile one user.

        If a set is passed as `refused`, the user's quota applies to the manifests that are found. The digests of each
        manifest that the quota refuses, and of its blobs, are added to the set.
        """
        if is_key_identity(user):
            return
        report.reconciled.users += 1
        waiting = await unreconciled.find_unreconciled(self.db, user)
        try:
            await self._reconcile(
                user, report, preview, refused, awaited=waiting is not None and waiting.awaited
            )
        except Unavailable:
            raise
        except Exception as error:
            await self._note_failure(user, _cause(user, error), report, preview, waiting)
            return
        if waiting and report.dry_run:
            preview.cleared.add(user)
        elif waiting and not refused:
            async with self.db.write() as tx:
                await unreconciled.note_success(tx, waiting)

    async def _note_failure(
        self,
        user: Did,
        cause: str,
        report: Report,
        preview: ReconciliationPreview,
        waiting: unreconciled.UnreconciledUser | None,
    ) -> None:
        report.reconciled.failed += 1
        waived = waiting is not None and waiting.waived
        outcome = "their records are kept (waived)" if waived else "everything of theirs is kept"
        report.add_error(f"{user} was not reconciled, so {outcome}: {cause}")
        if not report.dry_run:
            async with self.db.write() as tx:
                await unreconciled.note_failure(tx, user, cause)
        elif not waived:
            preview.unreadable.add(user)

    async def _reconcile(
        self,
        user: Did,
        report: Report,
        preview: ReconciliationPreview,
        refused: set[Digest] | None,
        *,
        awaited: bool,
    ) -> None:
        renewal_cutoff = self.clock.now() - report.grace
        ours = await self._ours(user, renewal_cutoff)
        may_add = awaited or (await self.access.actor(self.db, user)).is_writer
        pds = await UserPds.find(self.resolver, self.outbound, self.clock, user)
        await pds.require_active()
        absent = {digest for digest, manifest in ours.items() if manifest.removable}
        unnamed = (
            (await load_manifest(self.db, user, UNNAMED_MANIFEST)).referenced
            if UNNAMED_MANIFEST in absent
            else {}
        )
        unreadable = None
        async for record in pds.manifests():
            claimed = str(record.value.get("digest"))
            absent -= {claimed, PREFIX + record.rkey}
            digest = claimed if is_digest(claimed) else None
            known = ours.get(digest) if digest else None
            lacking = not known.complete if known else may_add and self.names.named_by(record.value)
            recorded = False
            if lacking:
                try:
                    recorded = await self._record(
                        pds, user, record, report, preview, refused, known=known is not None
                    )
                except (LexiconError, BadRequest) as error:
                    unreadable = PdsError(f"its manifest record {record.rkey[:80]!r} is invalid: {error}")
            # No PDS has a record for UNNAMED_MANIFEST, the placeholder for imported layers, so it always looks
            # deleted. It must stay if it references a blob that this record needs and that is not recorded here for
            # the record's own manifest. Removing the placeholder would let GC delete that blob.
            needed = unnamed.keys() & _blobs_named(record.value) if unnamed else None
            if needed and digest and known:
                needed -= (await load_manifest(self.db, user, digest)).referenced.keys()
            if needed and not (recorded and self.names.named_by(record.value)):
                absent.discard(UNNAMED_MANIFEST)
        if unreadable:
            raise unreadable
        confirmed = [
            digest for digest in sorted(absent) if not await pds.has_record(digest.removeprefix(PREFIX))
        ]
        if not confirmed:
            return
        await pds.require_active()
        if report.dry_run:
            await self._preview_removal(user, {digest: ours[digest] for digest in confirmed}, report, preview)
        else:
            await self._remove(user, confirmed, renewal_cutoff, report)

    async def _ours(self, user: Did, renewal_cutoff: Instant) -> dict[Digest, _RecordedManifest]:
        rows = await self.db.scan(
            """SELECT digest, MIN(config_known), MIN(rkey), COUNT(*),
                      COUNT(CASE WHEN direct = 0 AND renewed_at <= $2 THEN 1 END)
               FROM manifests WHERE user_did = $1 GROUP BY digest""",
            user,
            renewal_cutoff,
        )
        return {
            digest: _RecordedManifest(bool(config_known and rkey), stale > 0, stale == placements)
            for digest, config_known, rkey, placements, stale in rows
            if is_digest(digest)
        }

    async def _record(
        self,
        pds: UserPds,
        user: Did,
        record: UserRecord,
        report: Report,
        preview: ReconciliationPreview,
        refused: set[Digest] | None,
        *,
        known: bool,
    ) -> bool:
        push = self._as_push(user, record.value)
        if not self.names.named_by(record.value):
            push = replace(push, layers=())  # the record names another hold, so take no layers from it
        if report.dry_run:
            stored = await stored_sizes(self.db, [push.digest, *(blob.digest for blob in push.blobs)])
            recorded = known or all(blob.foreign or blob.digest in stored for blob in push.blobs)
            preview.spared.update(stored if recorded else ())
            if known and (push.config or push.children):
                preview.config_resolved.add((user, push.digest))
        elif known or await pds.has_record(record.rkey):  # the user may have deleted it since the listing
            recorded = await self._recover(push, report, refused, known=known)
        else:
            return False
        report.reconciled.recorded += recorded
        report.reconciled.skipped += not recorded
        return recorded

    async def _recover(self, push: Push, report: Report, refused: set[Digest] | None, *, known: bool) -> bool:
        if refused is None:
            return await self.recorder.recover(push, only_if_known=known, within_limits=False)
        try:
            return await self.recorder.recover(push, only_if_known=known, within_limits=True)
        except QuotaExceeded as refusal:
            report.add_error(f"{push.digest} was not recorded: {refusal.message}")
            refused.update([push.digest, *(blob.digest for blob in push.blobs)])
            return False

    def _as_push(self, user: Did, record: Mapping[str, Any]) -> Push:
        notification = {
            "userDid": user,
            "repository": record.get("repository"),
            "manifestDigest": record.get("digest"),
            "manifest": dict(record),
        }
        self.lexicons.check_input("io.atcr.hold.notifyManifest", notification)
        return parse_push(notification)

    async def _preview_removal(
        self,
        user: Did,
        gone: Mapping[Digest, _RecordedManifest],
        report: Report,
        preview: ReconciliationPreview,
    ) -> None:
        links = await self.db.scan("SELECT parent, child FROM manifest_children WHERE user_did = $1", user)
        going = {digest for digest, manifest in gone.items() if manifest.wholly_removable}
        while going & (named := {child for parent, child in links if parent not in going}):
            going -= named
        report.reconciled.removed += len(gone.keys() - named)
        manifests = {(user, digest) for digest in going}
        preview.config_resolved |= manifests
        if report.grace == 0:
            preview.removed |= manifests

    async def _remove(
        self, user: Did, digests: list[Digest], renewal_cutoff: Instant, report: Report
    ) -> None:
        # A child can be removed only after its index, so repeat until a pass removes nothing.
        while removed := {d for d in digests if await self.remover.remove_if_stale(user, d, renewal_cutoff)}:
            report.reconciled.removed += len(removed)
            digests = [digest for digest in digests if digest not in removed]
            async with self.db.write() as tx:
                await audit(tx, self.clock.now(), None, "manifests.reconciled", user, removed=len(removed))
