"""Pushing manifests to a repository, and deleting from it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import HoldError, NotFound, Unavailable
from hold.images.manifests import tags
from hold.images.manifests.document import Document, load_object, parse_well_formed
from hold.images.manifests.immutable_tags import require_movable
from hold.images.manifests.push import Push
from hold.images.manifests.recorder import ManifestRecorder
from hold.images.manifests.remover import ManifestRemover
from hold.images.pds.tags import hide_tags, note_own_changes
from hold.images.tag_copies import TagCopier
from hold.images.uploads.service import Uploads
from hold.records.blob_lifetime.transitions import release_one
from hold.records.crew.access import Actor
from hold.records.ledger import repository_blobs
from hold.records.ledger.repository_blobs import Place
from hold.records.ledger.service import Ledger
from hold.records.pds.writer import Repo
from hold.records.removals.entries import waiting_for_an_index
from hold.records.removals.takedowns import require_not_taken_down


class InUse(HoldError):
    status = 405


class Incoming(NamedTuple):
    """A manifest that is well formed, and not yet stored."""

    document: Document
    push: Push


@dataclass(frozen=True)
class RepositoryWriter:
    db: Database
    repo: Repo
    ledger: Ledger
    uploads: Uploads
    recorder: ManifestRecorder
    remover: ManifestRemover
    tag_copier: TagCopier

    def parse(self, place: Place, digest: Digest, data: bytes, tag_names: Sequence[str]) -> Incoming:
        fields = load_object(data)
        push = parse_well_formed(place, digest, fields)
        return Incoming(Document.of(digest, data, fields), replace(push, tags=tuple(tag_names), direct=True))

    async def push(self, writer: Actor, incoming: Incoming) -> Sequence[str]:
        """Returns the quota's warnings."""
        document, push = incoming
        await require_not_taken_down(self.db, push.user, push.digest)
        await self._require_parts(push)
        if push.tags:
            await self.tag_copier.catch_up(push.user)
        await self.uploads.store_for(push.user, push.digest, document.data)
        try:
            return (await self.recorder.push(writer, push, must_be_whole=True)).warnings
        except HoldError:
            with suppress(
                Unavailable
            ):  # Otherwise each refused manifest would take up room until it is collected.
                async with self.db.write() as tx:
                    await release_one(tx, push.user, push.digest)
            raise

    async def delete_manifest(self, writer: Actor, place: Place, digest: Digest) -> None:
        """Its tags go with it. Its children and referrers stay, as clients delete those by themselves."""
        if not await tags.resolve(self.db, place, digest):
            raise tags.no_manifest(place, digest)
        removal = await self.remover.remove(writer, place.owner, digest, place.repository)
        if removal.kept_by:
            raise InUse(
                "RecordInUse", f"the index {removal.kept_by[0]} names {digest}: delete that index first"
            )

    async def delete_tag(self, place: Place, tag: str) -> None:
        await self.tag_copier.refresh(place.owner)
        async with self.repo.write() as change:
            if not await tags.resolve(change.tx, place, tag):
                raise tags.no_manifest(place, tag)
            await require_movable(change.tx, place, [tag], None)
            await tags.remove_own_tag(self.ledger, change, place, tag)
            await hide_tags(change.tx, *place, [tag])
            await note_own_changes(change.tx, *place, [tag], change.now)

    async def delete_blob(self, place: Place, digest: Digest) -> None:
        """The bytes are left to GC."""
        async with self.db.write() as tx:
            if await repository_blobs.is_named_in(tx, place, digest):
                raise InUse(
                    "RecordInUse", f"a manifest in {place.repository} names {digest}: delete that first"
                )
            if not await repository_blobs.blobs_in(tx, place, [digest]):
                raise NotFound("BlobNotFound", f"{place.repository} has no blob {digest}")
            await repository_blobs.unlink_blob(tx, place, digest)
            if not await repository_blobs.linked_repositories(tx, place.owner, digest):
                await release_one(tx, place.owner, digest)

    async def prune(self) -> None:
        await repository_blobs.prune_links(self.db)

    async def export_user(self, sql: Sql, user: Did) -> Any:
        links = repository_blobs.links_of(sql, user)
        return ({"repository": repository, "digest": digest} async for repository, digest in links)

    async def erase_user(self, user: Did) -> Sequence[str]:
        async with self.db.write() as tx:
            await repository_blobs.unlink_all(tx, user)
        return []

    async def _require_parts(self, push: Push) -> None:
        layers = {blob.digest: blob for blob in push.blobs}
        needed = {digest for digest, blob in layers.items() if not blob.foreign}
        absent = needed - await repository_blobs.blobs_in(self.db, push.place, needed)
        children = set(push.children) - layers.keys()
        # A policy may remove a child just after the client has found it. Its new index then brings it back.
        children.difference_update(
            await waiting_for_an_index(self.db, *push.place, children) if children else ()
        )
        absent |= await tags.absent_from(self.db, push.place, children)
        if absent:
            raise tags.not_pushed(push.place, min(absent))
