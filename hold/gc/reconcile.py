"""Bringing the ledger in line with the manifests in each user's own PDS.

A manifest is removed only when a complete listing lacks it, the PDS then says that it has no such record,
and the account is active. After any error nothing of that user's is removed or collected.
"""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hold.audit import audit
from hold.clock import Clock
from hold.crew.access import Access
from hold.db.base import Database
from hold.digest import PREFIX, is_digest
from hold.errors import BadRequest
from hold.gc import doubts
from hold.gc.report import Report
from hold.gc.user_pds import PdsError, UserPds, UserRecord
from hold.identity.outbound import Outbound
from hold.identity.resolver import DidResolver
from hold.inventory.catalog import stored_sizes
from hold.lexicon import LexiconError, Lexicons
from hold.manifests.push import Push, parse_push
from hold.manifests.recorder import Recorder
from hold.manifests.remover import Remover


@dataclass
class Findings:
    """What a dry run would have written, for its preview to allow for."""

    spared: set[str] = field(default_factory=set)
    unreadable: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class _Ours:
    """Our side of one manifest."""

    complete: bool
    removable: bool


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
    for prefix in ("did:web:", "https://", "http://"):
        name = name.removeprefix(prefix)
    return name.removesuffix(":443")


@dataclass(frozen=True)
class Reconciler:
    db: Database
    clock: Clock
    access: Access
    resolver: DidResolver
    outbound: Outbound
    lexicons: Lexicons
    recorder: Recorder
    remover: Remover
    names: HoldNames
    concurrency: int

    async def everyone(self, report: Report) -> Findings:
        findings = Findings()
        if not report.dry_run:
            async with self.db.write() as tx:
                await doubts.forget_departed(tx)
        async with self.db.snapshot() as snapshot:
            users = iter(await doubts.users_to_reconcile(snapshot))

        async def work() -> None:
            for user in users:
                await self.one(user, report, findings)

        # A fault of our own database or storage ends the run, but only once every worker has stopped.
        for fault in await asyncio.gather(*(work() for _ in range(self.concurrency)), return_exceptions=True):
            if fault is not None:
                raise fault
        return findings

    async def one(self, user: str, report: Report, findings: Findings | None = None) -> None:
        if user.startswith("did:key:"):
            return
        findings = findings or Findings()
        report.reconciled.users += 1
        doubt = await doubts.find_doubt(self.db, user)
        try:
            await self._reconcile(user, report, findings, awaited=doubt is not None and doubt.awaited)
        except PdsError as error:
            report.reconciled.failed += 1
            waived = doubt is not None and doubt.waived
            outcome = "their records are kept (waived)" if waived else "everything of theirs is kept"
            report.add_error(f"{user} was not reconciled, so {outcome}: {error}")
            if not report.dry_run:
                async with self.db.write() as tx:
                    await doubts.note_failure(tx, user, str(error).replace("\0", ""))
            elif not waived:
                findings.unreadable.add(user)
            return
        if doubt and not report.dry_run:
            async with self.db.write() as tx:
                await doubts.note_success(tx, user)

    async def _reconcile(self, user: str, report: Report, findings: Findings, *, awaited: bool) -> None:
        renewed_by = self.clock.now() - report.grace
        ours = await self._ours(user, renewed_by)
        may_add = awaited or (await self.access.actor(self.db, user)).is_writer
        pds = await UserPds.find(self.resolver, self.outbound, self.clock, user)
        await pds.require_active()
        absent = {digest for digest, manifest in ours.items() if manifest.removable}
        unreadable = None
        async for record in pds.manifests():
            digest = str(record.value.get("digest"))
            absent -= {digest, PREFIX + record.rkey}
            known = ours.get(digest)
            lacking = not known.complete if known else may_add and self.names.named_by(record.value)
            if lacking:
                try:
                    await self._record(pds, user, record, report, findings, known=known is not None)
                except (LexiconError, BadRequest) as error:
                    unreadable = PdsError(f"its manifest record {record.rkey[:80]!r} is invalid: {error}")
        if unreadable:
            raise unreadable
        confirmed = [
            digest for digest in sorted(absent) if not await pds.has_record(digest.removeprefix(PREFIX))
        ]
        if confirmed:
            await pds.require_active()
            await self._remove(user, confirmed, renewed_by, report)

    async def _ours(self, user: str, renewed_by: int) -> dict[str, _Ours]:
        rows = await self.db.scan(
            """SELECT digest, MIN(config_known), MIN(rkey), MIN(CASE WHEN direct = 0 THEN renewed_at END)
               FROM manifests WHERE user_did = $1 GROUP BY digest""",
            user,
        )
        return {
            digest: _Ours(bool(config_known and rkey), renewed_at is not None and renewed_at <= renewed_by)
            for digest, config_known, rkey, renewed_at in rows
            if is_digest(digest)
        }

    async def _record(
        self, pds: UserPds, user: str, record: UserRecord, report: Report, findings: Findings, *, known: bool
    ) -> None:
        push = self._as_push(user, record.value)
        if not self.names.named_by(record.value):
            push = replace(push, layers=())  # only its config is to be learnt
        if report.dry_run:
            stored = await stored_sizes(self.db, [push.digest, *(blob.digest for blob in push.blobs)])
            recorded = known or all(blob.foreign or blob.digest in stored for blob in push.blobs)
            findings.spared.update(stored if recorded else ())
        elif known or await pds.has_record(record.rkey):  # the user may have deleted it since the listing
            recorded = await self.recorder.recover(push, only_if_known=known)
        else:
            return
        report.reconciled.recorded += recorded
        report.reconciled.skipped += not recorded

    def _as_push(self, user: str, record: Mapping[str, Any]) -> Push:
        notification = {
            "userDid": user,
            "repository": record.get("repository"),
            "manifestDigest": record.get("digest"),
            "manifest": dict(record),
        }
        self.lexicons.check_input("io.atcr.hold.notifyManifest", notification)
        return parse_push(notification)

    async def _remove(self, user: str, digests: list[str], renewed_by: int, report: Report) -> None:
        if report.dry_run:
            report.reconciled.removed += len(digests)
            return
        # A child can go only after its index, so go round until nothing more does.
        while removed := {d for d in digests if await self.remover.remove_if_stale(user, d, renewed_by)}:
            report.reconciled.removed += len(removed)
            digests = [digest for digest in digests if digest not in removed]
            async with self.db.write() as tx:
                await audit(tx, self.clock.now(), None, "manifests.reconciled", user, removed=len(removed))
