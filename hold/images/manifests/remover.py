"""Removing manifests. A child stays while one of its owner's indexes names it.

Each removal leaves an entry from which the manifest can be put back (see `records/removals/entries.py`).
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from hold.backends.db.base import Database, Sql
from hold.base.did import Did, is_key_identity
from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.base.image_names import is_referrer_tag
from hold.base.quantities import NO_BYTES, Duration, Instant, Size
from hold.images.manifests.edits import MAX_TAGS, without_layer, without_placements
from hold.images.manifests.push import Descriptor, Push
from hold.images.manifests.tags import referrers_of, tags_of
from hold.images.manifests.times import forget_times, times_of
from hold.images.pds.connection import NO_RECORD, PdsFinder
from hold.images.pds.ignored import Ignored, ignore
from hold.images.pds.records import end_suspicion, last_known_cid, note_cid
from hold.images.pds.tags import copied_tags
from hold.records.audit import audit
from hold.records.blob_lifetime.unreconciled import is_known
from hold.records.crew.access import Actor
from hold.records.ledger.index import load_manifest
from hold.records.ledger.model import NO_REPOSITORY, Manifest
from hold.records.ledger.queries import all_manifest_digests, descendants, layer_records, parents_of
from hold.records.ledger.repository_blobs import Place
from hold.records.ledger.service import Ledger
from hold.records.ledger.totals import make_plan
from hold.records.pds.writer import Change, Repo
from hold.records.removals.entries import (
    Why,
    add_entry,
    entries_of,
    removed_digests,
    removed_parents_of,
    set_why,
)

_LONGEST_TYPE = 256  # an imported layer record may have anything there

RecordCids = Mapping[Digest, str]
"""What the owner's PDS has just said of their manifests' records, as `PdsFinder.current_cids` gives it."""


@dataclass
class Removal:
    layers: int = 0
    manifests: int = 0
    freed: Size = NO_BYTES
    kept_by: list[Digest] = field(default_factory=list)
    record_remains: bool = False
    """The owner's PDS has a record of a manifest that was deleted, or may have."""
    digests: set[Digest] = field(default_factory=set)


@dataclass(frozen=True)
class ManifestRemover:
    db: Database
    repo: Repo
    ledger: Ledger
    pdses: PdsFinder
    trash_time: Duration

    async def remove(
        self,
        actor: Actor,
        user: Did,
        digest: Digest,
        repository: str | None,
        *,
        children: bool = False,
        referrers: bool = False,
    ) -> Removal:
        """Delete a manifest by name. Only its owner or an admin may."""
        if actor.did != user:
            actor.require_admin()
        cids = await self.look_up_records(user, digest, children=children)
        async with self.repo.write() as change:
            removal = await self.remove_within(
                change, user, digest, repository, cids, children=children, referrers=referrers
            )
            if actor.did != user and removal.digests:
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

    async def look_up_records(self, user: Did, digest: Digest, *, children: bool = False) -> RecordCids:
        """Call it before the transaction that deletes. The PDS of a user whom GC does not read is not asked."""
        return await self.look_up_each(
            user, [digest, *(await descendants(self.db, user, digest) if children else ())]
        )

    async def look_up_each(self, user: Did, digests: Collection[Digest]) -> RecordCids:
        return (
            await self.pdses.current_cids(user, digests) if digests and await is_known(self.db, user) else {}
        )

    async def remove_from(
        self, change: Change, place: Place, digest: Digest, why: Why, cid: str | None, removal: Removal
    ) -> bool:
        """Remove this manifest alone, unless an index needs it. Returns whether it was removed."""
        manifest = await load_manifest(change.tx, place.owner, digest)
        asked = manifest.placements.keys() & {place.repository}
        removed, _ = await self._remove_unless_in_an_index(change, manifest, asked, why, removal)
        if removed:
            await _make_it_stick(change, place.owner, digest, cid)
        return bool(removed)

    async def remove_within(
        self,
        change: Change,
        user: Did,
        digest: Digest,
        repository: str | None,
        cids: RecordCids,
        *,
        children: bool = False,
        referrers: bool = False,
    ) -> Removal:
        """Delete a manifest by name from one repository, or from all of them if `repository` is None.

        With `children`, its untagged children are deleted too, unless another index names them. With `referrers`, so
        is whatever refers to a manifest that goes, unless it has an ordinary tag.
        """
        removal, why = Removal(), Why("deleted", change.now)
        manifest = await load_manifest(change.tx, user, digest)
        # A manifest with no known repository may be in any.
        asked = {name for name in manifest.placements if repository in (None, name) or name == NO_REPOSITORY}
        removed, removal.kept_by = await self._remove_unless_in_an_index(
            change, manifest, asked, why, removal
        )
        orphans = await _dependents(change.tx, manifest, removed, children=children, referrers=referrers)
        while orphans:
            each, repository_of_each = orphans.pop()
            orphan = await load_manifest(change.tx, user, each)
            tags = await tags_of(change.tx, Place(user, repository_of_each), each)
            if repository_of_each in orphan.placements and all(
                referrers and is_referrer_tag(tag) for tag in tags
            ):
                removed, _ = await self._remove_unless_in_an_index(
                    change, orphan, {repository_of_each}, why._replace(part_of=digest), removal
                )
                orphans += await _dependents(change.tx, orphan, removed, children=True, referrers=referrers)
        for entry in await entries_of(change.tx, user, digest):  # It may be in the trash, or taken down.
            if entry.why.reason != "deleted" and entry.repository in (
                repository or entry.repository,
                NO_REPOSITORY,
            ):
                deleted = entry.why._replace(reason="deleted", trash_until=None, part_of=None)
                place, is_last = Place(user, entry.repository), not manifest.placements
                await set_why(
                    change.tx,
                    entry.id,
                    await as_long_as_its_indexes(change.tx, place, digest, deleted, is_last=is_last),
                )
                removal.digests.add(digest)
        if (
            cids.get(digest) and not manifest.placements
        ):  # Its notification was lost, and it must not be found now.
            removal.digests.add(digest)
        for each in removal.digests:
            await _make_it_stick(change, user, each, cids.get(each))
        may_have_record = not is_key_identity(user) and any(
            not place.direct for place in manifest.placements.values()
        )
        removal.record_remains = bool(removal.digests and cids.get(digest, may_have_record))
        return removal

    async def trash_if_stale(
        self, user: Did, digests: Collection[Digest], renewal_cutoff: Instant
    ) -> set[Digest]:
        """Move manifests to the trash from each repository where they were last pushed at or before `renewal_cutoff`.

        A direct push is left alone, because it is not expected to have a record in the PDS. Returns those that moved.
        """
        removal = Removal()

        async def trash(change: Change, digest: Digest) -> None:
            manifest = await load_manifest(change.tx, user, digest)
            stale = {
                name
                for name, place in manifest.placements.items()
                if not place.direct and place.renewed_at <= renewal_cutoff
            }
            why = Why("absent", change.now, change.now + self.trash_time)
            await self._remove_unless_in_an_index(change, manifest, stale, why, removal)

        await self.repo.write_each(digests, trash)
        return removal.digests

    async def take_down_within(self, change: Change, user: Did, digest: Digest, until: Instant) -> Removal:
        """Remove a manifest from every repository, even if an index names it."""
        removal, manifest = Removal(), await load_manifest(change.tx, user, digest)
        if manifest.placements:
            why = Why("taken-down", change.now, taken_down_until=until)
            await self._remove(change, manifest, manifest.placements.keys(), why, removal)
        return removal

    async def remove_layer_within(
        self, change: Change, user: Did, digest: Digest, rkey: str, cids: RecordCids
    ) -> None:
        """Remove one layer record. This is refused if its manifest has a manifest record, or an index names it."""
        manifest = await load_manifest(change.tx, user, digest)
        if NO_REPOSITORY not in manifest.placements or await parents_of(change.tx, user, digest):
            raise BadRequest("RecordInUse", f"{manifest.uri} needs this layer: use deleteLayerRecords")
        if (after := without_layer(manifest, rkey)).layers:
            await self._replace(change, manifest, after, Removal())
        else:
            await self.remove_within(change, user, digest, None, cids)

    async def remove_all(self, user: Did) -> Removal:
        """Delete all for good. It takes a transaction for every few manifests, so that other users' pushes go on."""
        removal = Removal()
        async with self.db.snapshot() as snapshot:
            digests = {*await all_manifest_digests(snapshot, user), *await removed_digests(snapshot, user)}

        async def delete(change: Change, digest: Digest) -> None:
            manifest = await load_manifest(change.tx, user, digest)
            await self._replace(change, manifest, Manifest(user, digest), removal)
            await _make_it_stick(change, user, digest, None)

        await self.repo.write_each(sorted(digests), delete)
        return removal

    async def _remove_unless_in_an_index(
        self, change: Change, manifest: Manifest, asked: Collection[str], why: Why, removal: Removal
    ) -> tuple[set[str], list[Digest]]:
        """Remove a manifest from each `asked` repository in which no index names it.

        While an index names it anywhere, it is never removed from all its repositories. Returns the repositories that
        it was removed from and, if it had to stay in any, the indexes that name it.
        """
        parents = await parents_of(change.tx, manifest.user, manifest.digest) if asked else []
        removable = set(asked) - {repository for _, repository in parents}
        if parents and removable == manifest.placements.keys():
            removable = set()
        if removable:
            await self._remove(change, manifest, removable, why, removal)
        return removable, sorted({parent for parent, _ in parents}) if removable != set(asked) else []

    async def _remove(
        self, change: Change, manifest: Manifest, repositories: Collection[str], why: Why, removal: Removal
    ) -> None:
        tx, user, digest = change.tx, manifest.user, manifest.digest
        is_last = manifest.placements.keys() <= set(repositories)
        for name in sorted(repositories):
            content = (await _as_push(tx, manifest, name)).to_content()
            if times := await times_of(tx, Place(user, name), digest):
                content["times"] = list(times._replace(had_tag=times.had_tag or bool(content["tags"])))
            await add_entry(
                tx,
                (user, digest, name),
                await as_long_as_its_indexes(tx, Place(user, name), digest, why, is_last=is_last),
                content,
                manifest.referenced,
                config_known=manifest.config_known,
            )
        await self._replace(change, manifest, without_placements(manifest, repositories), removal)
        if is_last and why.reason != "taken-down":
            await end_suspicion(tx, user, [digest])
        removal.digests.add(digest)

    async def _replace(self, change: Change, before: Manifest, after: Manifest, removal: Removal) -> None:
        plan = await make_plan(change.tx, before, after)
        await self.ledger.apply(change, plan)
        left = [place.rkey for name, place in before.placements.items() if name not in after.placements]
        await forget_times(change.tx, before.user, left)
        removal.layers += len(before.layers) - len(after.layers)
        removal.manifests += len(before.placements) - len(after.placements)
        removal.freed += sum(plan.lost.values(), NO_BYTES)


async def _dependents(
    sql: Sql, manifest: Manifest, left: Collection[str], *, children: bool, referrers: bool
) -> list[tuple[Digest, str]]:
    """What may go with a manifest from each repository that it has `left`."""
    found = [(child, name) for name in left for child in manifest.children] if children else []
    for name in left if referrers else ():
        found += [
            (each, name) for each in await referrers_of(sql, Place(manifest.user, name), manifest.digest)
        ]
    return found


async def as_long_as_its_indexes(sql: Sql, place: Place, digest: Digest, why: Why, *, is_last: bool) -> Why:
    """A child waits in the trash while an index that names it can still come back.

    An index of another repository counts only if the child is leaving its last one.
    """
    deadlines = {
        until: index
        for index in await removed_parents_of(sql, place.owner, digest)
        if (until := index.why.restorable_until) and (is_last or index.repository == place.repository)
    }
    last = max(deadlines, default=why.removed_at)
    if why.taken_down_until or last <= (why.trash_until or why.removed_at):
        return why
    image = deadlines[last].why.part_of or deadlines[last].digest
    return why._replace(trash_until=last, part_of=why.part_of and image)


async def _make_it_stick(change: Change, user: Did, digest: Digest, cid_now: str | None) -> None:
    """If the record is absent now, the one that was last seen is ignored: a restored PDS may have it again."""
    if is_key_identity(user):
        return
    if cid_now:
        await note_cid(change.tx, user, digest, cid_now)
    cid = cid_now or await last_known_cid(change.tx, user, digest) or cid_now
    await ignore(
        change.tx,
        user,
        digest,
        Ignored("deleted", cid, change.now, change.now if cid_now == NO_RECORD else None),
    )


async def _as_push(sql: Sql, manifest: Manifest, repository: str) -> Push:
    """The push that would record the manifest in this repository again."""
    user, place = manifest.user, manifest.placements[repository]
    media_types = {
        record["digest"]: str(record.get("mediaType") or "") for record in await layer_records(sql, manifest)
    }
    layers = [
        Descriptor(digest, None, media_types.get(digest, "")[:_LONGEST_TYPE]) for digest in manifest.charged
    ]
    layers += [
        Descriptor(digest, None, media_type, foreign) for digest, media_type, foreign in manifest.absent
    ]
    tags = dict.fromkeys([*place.tags, *await copied_tags(sql, user, repository, manifest.digest)])
    config = Descriptor(manifest.config, None, "") if manifest.config else None
    return Push(
        user,
        repository,
        manifest.digest,
        "",
        config,
        tuple(layers),
        manifest.children,
        tuple(tags)[:MAX_TAGS],
        place.direct,
        subject=manifest.subject,
    )
