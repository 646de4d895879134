"""Putting a removed manifest back, from its entry."""

from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field, replace

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import BadRequest, NotFound
from hold.images.manifests.push import Push
from hold.images.manifests.recorder import child_warnings
from hold.images.manifests.writer import Draft, ManifestWriter
from hold.images.pds.connection import PdsFinder
from hold.images.pds.tags import tags_in_use
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.records.audit import audit
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.crew.access import Actor
from hold.records.ledger.index import load_manifest
from hold.records.ledger.model import NO_REPOSITORY
from hold.records.ledger.totals import Plan
from hold.records.pds.writer import Change, Repo
from hold.records.removals.entries import Entry, blobs_of, drop_entries, entries_of
from hold.records.removals.takedowns import require_not_taken_down

FALLBACK_REPOSITORY = "restored"
"""For a manifest that was known only from its layer records."""

Admit = Callable[[Plan], Awaitable[object]]


@dataclass
class Restoration:
    manifests: int = 0
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Restorer:
    db: Database
    repo: Repo
    writer: ManifestWriter
    finder: BlobFinder
    quota: QuotaEnforcer
    pdses: PdsFinder

    async def restore(self, actor: Actor, user: Did, digest: Digest, repository: str | None) -> Restoration:
        """Put a manifest back with its children, all or nothing. It is admitted as a push is."""
        if actor.did == user:
            actor.require_writer()
        else:
            actor.require_admin()
        await require_not_taken_down(self.db, user, digest)
        entries = await _with_children(self.db, user, digest, repository)
        await self.ask_storage(entries)
        cids = await self.pdses.current_cids(user, {entry.digest for entry in entries})
        done = Restoration()

        async def admit(plan: Plan) -> None:
            done.warnings += await self.quota.admit_push(change.tx, plan)

        async with self.repo.write() as change:
            await require_not_taken_down(change.tx, user, digest)
            entries = await _with_children(change.tx, user, digest, repository)
            if not entries and not await _is_live(change.tx, user, digest, repository):
                raise NotFound(
                    "ManifestNotFound", f"{digest} is not in the trash, and its blobs may have been collected"
                )
            for entry in entries:
                # In doubt it becomes direct, as reconciliation would otherwise take it away again.
                cid = cids.get(entry.digest) or None
                draft = await self.put_back(
                    change, entry, admit, direct=not cid, cid=cid, repository=repository
                )
                done.manifests += 1
                done.warnings += child_warnings(draft) + _warn_if_not_pullable(draft, cid)
            if entries:
                await audit(
                    change.tx,
                    change.now,
                    actor.did,
                    "manifest.restored",
                    user,
                    digest=digest,
                    repository=repository,
                )
        return done

    async def ask_storage(self, entries: Collection[Entry]) -> None:
        """Call it before the transaction that puts these back."""
        await self.finder.discover(await blobs_of(self.db, [entry.id for entry in entries]))

    async def put_back(
        self,
        change: Change,
        entry: Entry,
        admit: Admit | None,
        *,
        direct: bool = False,
        cid: str | None = None,
        repository: str | None = None,
    ) -> Draft:
        """Raises BlobUnknown if a blob has gone. A tag that names another manifest by now stays with that one."""
        tx, push = change.tx, Push.of_entry(entry)
        name = push.repository or repository or FALLBACK_REPOSITORY
        taken = await tags_in_use(tx, push.user, name, push.tags, push.digest)
        tags = tuple(tag for tag in push.tags if tag not in taken)
        push = replace(push, repository=name, direct=push.direct or direct, tags=tags)
        draft = await self.writer.draft(change, push, was_here=True)
        needed = await blobs_of(tx, [entry.id])
        if gone := sorted((needed.keys() & {blob.digest for blob in push.blobs}) - draft.stored.keys()):
            raise BadRequest(
                "BlobUnknown", f"{gone[0]} is no longer stored here: push the image again", digest=gone[0]
            )
        if admit:
            await admit(draft.plan)
        await drop_entries(tx, [entry.id])
        await self.writer.record(change, push, draft, cid)
        return draft


async def _with_children(sql: Sql, user: Did, digest: Digest, repository: str | None) -> list[Entry]:
    """The manifest's entries and those of its descendants. Each child comes before its index."""
    found = [
        entry
        for entry in await entries_of(sql, user, digest)
        if entry.repository in (repository or entry.repository, NO_REPOSITORY)
    ]
    seen = {entry.id for entry in found}
    for parent in found:  # The list grows as it is read.
        for child in parent.content["children"]:
            entries = [
                entry for entry in await entries_of(sql, user, child) if entry.why.taken_down_until is None
            ]
            beside = [entry for entry in entries if entry.repository == parent.repository]
            elsewhere = [] if beside or await _is_live(sql, user, child, None) else entries[:1]
            found += [entry for entry in beside + elsewhere if entry.id not in seen]
            seen.update(entry.id for entry in beside + elsewhere)
    return found[::-1]


async def _is_live(sql: Sql, user: Did, digest: Digest, repository: str | None) -> bool:
    placements = (await load_manifest(sql, user, digest)).placements
    return repository in placements if repository else bool(placements)


def _warn_if_not_pullable(draft: Draft, cid: str | None) -> list[str]:
    manifest = draft.plan.after
    if cid or manifest.digest in manifest.referenced:
        return []
    return [
        f"the layers of {manifest.digest} are back, but the hold has no copy of the manifest itself: push it again"
    ]
