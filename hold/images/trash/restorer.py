"""Restoring a removed manifest, when its owner or an admin asks."""

from collections.abc import Collection
from dataclasses import dataclass, field

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import NotFound
from hold.images.manifests.putting_back import (
    lost_tag_warnings,
    put_back,
    removed_referrers,
    with_descendants,
)
from hold.images.manifests.recorder import child_warnings
from hold.images.manifests.writer import Draft, ManifestWriter
from hold.images.pds.connection import PdsFinder
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.records.audit import audit
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.crew.access import Actor
from hold.records.ledger.index import load_manifest
from hold.records.ledger.model import NO_REPOSITORY
from hold.records.ledger.totals import Plan
from hold.records.pds.writer import Repo
from hold.records.removals.entries import Entry, blobs_of, entries_of
from hold.records.removals.takedowns import require_not_taken_down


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
                where = f" in {repository}" if repository else ""
                raise NotFound(
                    "ManifestNotFound",
                    f"{user} has no {digest}{where} that can be restored: see `hold trash list --deleted`",
                )
            for child in sorted({child for entry in entries for child in entry.content["children"]}):
                await require_not_taken_down(change.tx, user, child)
            for entry in entries:
                # In doubt it becomes direct, as reconciliation would otherwise take it away again.
                cid = cids.get(entry.digest) or None
                draft = await put_back(
                    self.writer, change, entry, admit, direct=not cid, cid=cid, repository=repository
                )
                done.manifests += 1
                done.warnings += child_warnings(draft) + _warn_if_not_pullable(draft, cid)
                done.warnings += await lost_tag_warnings(change.tx, entry)
                if entry.digest not in cids and not entry.content["direct"]:
                    done.warnings.append(
                        f"the PDS did not say whether it has a record of {entry.digest}, so deleting that record "
                        "will not remove it here: use `hold rm` for that"
                    )
            if any(entry.why.reason == "retention" for entry in entries):
                done.warnings.append(
                    "if a retention policy removed it, the next run removes it again: change the policy to keep it"
                )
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


async def _with_children(sql: Sql, user: Did, digest: Digest, repository: str | None) -> list[Entry]:
    """The entries of the manifest, its descendants and the referrers that went with it. Children come first."""
    found = [
        entry
        for entry in await entries_of(sql, user, digest)
        if entry.repository in (repository or entry.repository, NO_REPOSITORY)
    ]
    family = list({entry.id: entry for entry in await with_descendants(sql, found)}.values())
    return [*family, *await removed_referrers(sql, family)]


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
