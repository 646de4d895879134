"""Removing manifests. A child stays while one of its owner's indexes names it."""

from collections.abc import Collection
from dataclasses import dataclass, field

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.images.manifests.edits import without_layer, without_placements
from hold.records.audit import audit
from hold.records.crew.access import Actor
from hold.records.ledger.index import load_manifest
from hold.records.ledger.model import NO_REPOSITORY, Manifest
from hold.records.ledger.queries import all_manifest_digests
from hold.records.ledger.service import Ledger
from hold.records.ledger.totals import make_plan
from hold.records.pds.writer import Change, Repo


@dataclass
class Removal:
    layers: int = 0
    manifests: int = 0
    freed: Size = NO_BYTES
    kept_by: list[Digest] = field(default_factory=list)


class ManifestRemover:
    def __init__(self, db: Database, repo: Repo, ledger: Ledger) -> None:
        self._db = db
        self._repo = repo
        self._ledger = ledger

    async def remove(
        self,
        actor: Actor,
        user: Did,
        digest: Digest,
        repository: str | None,
        *,
        children: bool = False,
        only_direct: bool = False,
    ) -> Removal:
        """Only the manifest's owner or an admin may remove it.

        `only_direct` refuses a manifest that has a record in its owner's PDS, as reconciliation would bring it back.
        """
        if actor.did != user:
            actor.require_admin()
        async with self._repo.write() as change:
            if only_direct:
                place = (await load_manifest(change.tx, user, digest)).placements.get(repository or "")
                if place and not place.direct:
                    raise BadRequest("RecordInUse", "it came through an AppView: delete it there")
            removal = await self.remove_within(change, user, digest, repository, children=children)
            if actor.did != user and removal.manifests:
                await audit(
                    change.tx,
                    change.now,
                    actor.did,
                    "manifest.deleted",
                    user,
                    digest=digest,
                    repository=repository,
                )
            return removal

    async def remove_within(
        self, change: Change, user: Did, digest: Digest, repository: str | None, *, children: bool = False
    ) -> Removal:
        """Remove a manifest from one repository, or from all of them if `repository` is None.

        With `children`, its untagged children are removed too, unless another index names them.
        """
        removal = Removal()
        manifest = await load_manifest(change.tx, user, digest)
        # A manifest with no known repository may be in any.
        asked = {name for name in manifest.placements if repository in (None, name) or name == NO_REPOSITORY}
        removed, removal.kept_by = await self._remove_unless_in_an_index(change, manifest, asked, removal)
        orphans = [(child, removed) for child in manifest.children] if children and removed else []
        while orphans:
            child_digest, repositories = orphans.pop()
            child = await load_manifest(change.tx, user, child_digest)
            untagged = {
                name for name, place in child.placements.items() if name in repositories and not place.tags
            }
            removed, _ = await self._remove_unless_in_an_index(change, child, untagged, removal)
            if removed:
                orphans.extend((grandchild, removed) for grandchild in child.children)
        return removal

    async def remove_if_stale(self, user: Did, digest: Digest, renewal_cutoff: Instant) -> bool:
        """Remove a manifest from each repository where it was last pushed at or before `renewal_cutoff`.

        A direct push is left alone, because it is not expected to have a record in the PDS.
        """
        async with self._repo.write() as change:
            manifest = await load_manifest(change.tx, user, digest)
            stale = {
                name
                for name, place in manifest.placements.items()
                if not place.direct and place.renewed_at <= renewal_cutoff
            }
            removed, _ = await self._remove_unless_in_an_index(change, manifest, stale, Removal())
            return bool(removed)

    async def remove_layer_within(self, change: Change, user: Did, digest: Digest, rkey: str) -> None:
        """Remove one layer record. This is refused if its manifest has a manifest record, or an index names it."""
        manifest = await load_manifest(change.tx, user, digest)
        if NO_REPOSITORY not in manifest.placements or await _parents(change.tx, manifest):
            raise BadRequest("RecordInUse", f"{manifest.uri} needs this layer: use deleteLayerRecords")
        after = without_layer(manifest, rkey)
        await self._replace(change, manifest, after if after.layers else Manifest(user, digest), Removal())

    async def remove_all(self, user: Did) -> Removal:
        """One transaction for each manifest, so that other users' pushes go on meanwhile."""
        removal = Removal()
        async with self._db.snapshot() as snapshot:
            digests = await all_manifest_digests(snapshot, user)
        for digest in digests:
            async with self._repo.write() as change:
                manifest = await load_manifest(change.tx, user, digest)
                await self._replace(change, manifest, Manifest(user, digest), removal)
        return removal

    async def _remove_unless_in_an_index(
        self, change: Change, manifest: Manifest, asked: Collection[str], removal: Removal
    ) -> tuple[set[str], list[Digest]]:
        """Remove a manifest from each `asked` repository in which no index names it.

        While an index names it anywhere, it is never removed from all its repositories. Returns the repositories that
        it was removed from and, if it had to stay in any, the indexes that name it.
        """
        parents = await _parents(change.tx, manifest) if asked else []
        removable = set(asked) - {repository for _, repository in parents}
        if parents and removable == manifest.placements.keys():
            removable = set()
        if removable:
            await self._replace(change, manifest, without_placements(manifest, removable), removal)
        return removable, sorted({parent for parent, _ in parents}) if removable != set(asked) else []

    async def _replace(self, change: Change, before: Manifest, after: Manifest, removal: Removal) -> None:
        plan = await make_plan(change.tx, before, after)
        await self._ledger.apply(change, plan)
        removal.layers += len(before.layers) - len(after.layers)
        removal.manifests += len(before.placements) - len(after.placements)
        removal.freed += sum(plan.lost.values(), NO_BYTES)


async def _parents(sql: Sql, manifest: Manifest) -> list[tuple[Digest, str]]:
    """Each index that names the manifest, with its repository."""
    rows = await sql.all(
        """SELECT m.digest, m.repository FROM manifest_children c
           JOIN manifests m ON m.digest = c.parent AND m.user_did = c.user_did
           WHERE c.user_did = $1 AND c.child = $2""",
        manifest.user,
        manifest.digest,
    )
    return [(row[0], row[1]) for row in rows]
