"""Recording manifests. One transaction checks that the blobs are stored, checks the quota, and writes the records."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import TypeVar

from hold.backends.db.base import Sql
from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.base.quantities import Size
from hold.images.manifests.edits import FREE_BLOB_SIZE, with_layers, with_push, without_tag
from hold.images.manifests.push import Descriptor, Push
from hold.images.manifests.stats import count_push
from hold.policy.metering.partners import Partners
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.queries import StoredBlobs, stored_blobs
from hold.records.crew.access import Actor
from hold.records.ledger.index import load_manifest
from hold.records.ledger.model import LAYERS
from hold.records.ledger.queries import tagged_digest
from hold.records.ledger.service import Ledger
from hold.records.ledger.totals import Plan, make_plan, read_usage
from hold.records.pds.writer import Change, Repo

T = TypeVar("T")


@dataclass(frozen=True)
class Recorded:
    layers_created: int
    warnings: Sequence[str]


class _BlobsNotKnown(Exception):
    """A blob is not known to be stored. Raised to leave the transaction, as storage must not be asked inside one."""


class ManifestRecorder:
    def __init__(
        self,
        repo: Repo,
        ledger: Ledger,
        finder: BlobFinder,
        quota: QuotaEnforcer,
        partners: Partners,
        free_metadata: Size,
    ) -> None:
        self._repo = repo
        self._ledger = ledger
        self._finder = finder
        self._quota = quota
        self._partners = partners
        self._free_metadata = free_metadata

    async def push(self, writer: Actor, push: Push) -> Recorded:
        writer.require_writer_as(push.user)

        async def record(change: Change, stored: StoredBlobs) -> Recorded:
            _require_stored(push.blobs, stored)
            if push.direct and push.tag:
                await self._free_tag(change, push, push.tag)
            plan = await self._plan(change, push, stored)
            warnings = await self._quota.admit_push(change.tx, plan)
            if push.partner is not None:
                warnings += await self._partners.attribute(change, plan, push.repository, push.partner)
            await self._apply(change, push, plan)
            await count_push(change, push.user, push.repository)
            return Recorded(len(plan.after.layers) - len(plan.before.layers), warnings)

        return await self._with_blobs(push.blobs, push.digest, self._repo.write_shared, record)

    async def recover(self, push: Push, *, only_if_known: bool, within_limits: bool) -> bool:
        """Record a manifest found in its owner's PDS. Returns whether it was recorded.

        A manifest that already has records here gains whichever of its blobs are stored. A new manifest is recorded
        only if all its blobs are stored, foreign layers aside. With `within_limits` the quota applies as it does to a
        push, so QuotaExceeded may be raised.
        """

        async def record(change: Change, stored: StoredBlobs) -> bool:
            plan = await self._plan(change, push, stored)
            complete = all(blob.foreign or blob.digest in stored.sizes for blob in push.blobs)
            if not plan.before.placements and (only_if_known or not complete):
                return False
            if within_limits:
                await self._quota.admit_push(change.tx, plan)
            await self._apply(change, push, plan)
            return True

        return await self._with_blobs(push.blobs, push.digest, self._repo.write, record)

    async def add_layer(self, writer: Actor, manifest: Digest, layer: Descriptor) -> tuple[str, bytes]:
        """Add to one of the writer's own manifests. Returns the layer record's key and CID; it may not be new."""
        writer.require_writer()
        user = writer.did

        async def record(change: Change, stored: StoredBlobs) -> tuple[str, bytes]:
            _require_stored([layer], stored)
            before = await load_manifest(change.tx, user, manifest)
            after = with_layers(
                before, {layer.digest: stored.sizes[layer.digest]}, change.now, change.new_tid
            )
            plan = await make_plan(change.tx, before, after)
            await self._quota.admit_push(change.tx, plan)
            await self._ledger.apply(change, plan, {layer.digest: layer.media_type})
            rkey = next(known.rkey for known in after.layers if known.digest == layer.digest)
            return rkey, await change.cid(LAYERS, rkey)

        return await self._with_blobs([layer], manifest, self._repo.write, record)

    async def _with_blobs(
        self,
        blobs: Sequence[Descriptor],
        manifest: Digest,
        write: Callable[[], AbstractAsyncContextManager[Change]],
        record: Callable[[Change, StoredBlobs], Awaitable[T]],
    ) -> T:
        """Call `record` in a transaction, with the blobs that are stored at that moment."""
        wanted = {blob.digest for blob in blobs}

        async def attempt(*, storage_asked: bool) -> T:
            async with write() as change:
                stored = await stored_blobs(change.tx, [*wanted, manifest])
                if not storage_asked and not wanted <= stored.sizes.keys():
                    raise _BlobsNotKnown
                return await record(change, stored)

        try:
            return await attempt(storage_asked=False)
        except _BlobsNotKnown:
            await self._finder.discover([*wanted, manifest])
        return await attempt(storage_asked=True)

    async def _plan(self, change: Change, push: Push, stored: StoredBlobs) -> Plan:
        tx = change.tx
        await _require_no_cycle(tx, push)
        before = await load_manifest(tx, push.user, push.digest)
        free_room = self._free_metadata - (await read_usage(tx, push.user)).uncharged
        already_free = []
        if free_room < FREE_BLOB_SIZE and push.config:
            already_free = await tx.column(
                f"""SELECT CAST($1 AS TEXT) FROM blob_refs
                    WHERE digest_id = {id_of("$1")} AND user_did = $2 AND rkey = '' LIMIT 1""",
                push.config.digest,
                push.user,
            )
        after = with_push(
            before,
            push,
            stored.sizes,
            free_room=free_room,
            already_free=already_free,
            now=change.now,
            new_key=change.new_tid,
        )
        return await make_plan(tx, before, after, stored.ids)

    async def _apply(self, change: Change, push: Push, plan: Plan) -> None:
        media_types = {push.digest: push.media_type} | {blob.digest: blob.media_type for blob in push.blobs}
        await self._ledger.apply(change, plan, media_types)

    async def _free_tag(self, change: Change, push: Push, tag: str) -> None:
        holder = await tagged_digest(change.tx, push.user, push.repository, tag)
        if holder and holder != push.digest:
            tagged = await load_manifest(change.tx, push.user, holder)
            plan = await make_plan(change.tx, tagged, without_tag(tagged, push.repository, tag))
            await self._ledger.apply(change, plan)


async def _require_no_cycle(sql: Sql, push: Push) -> None:
    """Refuse an index that would be its own descendant.

    Real digests cannot form a cycle, but made-up ones can. Indexes that named each other could never be deleted.
    """
    if not push.children:
        return
    ancestors = await sql.column(
        """WITH RECURSIVE ancestors (digest) AS (
               SELECT parent FROM manifest_children WHERE user_did = $1 AND child = $2
               UNION SELECT c.parent FROM ancestors a CROSS JOIN manifest_children c
               WHERE c.user_did = $1 AND c.child = a.digest
           ) SELECT digest FROM ancestors""",
        push.user,
        push.digest,
    )
    if circular := set(ancestors).intersection(push.children):
        raise BadRequest("InvalidManifest", f"{min(circular)} names this index, so it cannot be its child")


def _require_stored(blobs: Sequence[Descriptor], stored: StoredBlobs) -> None:
    for blob in blobs:
        size = stored.sizes.get(blob.digest)
        if size is None and not blob.foreign:
            raise BadRequest(
                "BlobUnknown", f"{blob.digest} is not stored here: upload it first", digest=blob.digest
            )
        if size is not None and blob.claimed_size not in (None, size):
            raise BadRequest("InvalidSize", f"{blob.digest} has {size} bytes, not {blob.claimed_size}")
