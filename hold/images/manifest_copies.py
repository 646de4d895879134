"""Keeping the bytes and tags of the manifests that come through an AppView.

Their owner's PDS has both, and drops them with the record. Without a copy, a restored image could not be pulled.
"""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import structlog

from hold.backends.db.base import Database
from hold.backends.scheduler import logging_faults
from hold.base.clock import HOUR, MINUTE, SECOND, Clock
from hold.base.did import Did
from hold.base.digest import Digest, has_digest, hex_of
from hold.base.errors import BadRequest, HoldError, RateLimited, Unavailable
from hold.base.quantities import Duration, Size
from hold.images.manifests.document import load_object
from hold.images.manifests.push import digests_in, parse_document, subject_of
from hold.images.manifests.writer import ManifestWriter
from hold.images.pds import records
from hold.images.pds.connection import PdsError, PdsFinder, UserPds, UserRecord
from hold.images.pds.readings import note_sighting
from hold.images.tag_copies import TagCopier
from hold.images.uploads.service import Uploads
from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.protocol.lexicon import LexiconError, Lexicons
from hold.records.blob_lifetime.states import LARGEST_METADATA
from hold.records.ledger.index import load_manifest
from hold.records.ledger.model import NO_REPOSITORY, Manifest
from hold.records.ownership.service import StorageOwnership
from hold.records.pds.writer import Repo

log = structlog.get_logger()

POLL = Duration(1500)
"""Also about how long a copy waits, which lets an AppView write the tags that follow a manifest."""
RETRY_WAITS = (5 * SECOND, 30 * SECOND, 5 * MINUTE, HOUR)
"""After these, the next reconciliation tries again."""

_MANIFESTS_AT_A_TIME = 50
_SECONDS_FOR_A_USER = 60


def bytes_link(record: Mapping[str, Any]) -> str | None:
    """The CID of the PDS blob that has the manifest's bytes. The record may be of any shape."""
    blob = record.get("manifestBlob")
    ref = blob.get("ref") if isinstance(blob, dict) else None
    link = ref.get("$link") if isinstance(ref, dict) else None
    return link if isinstance(link, str) and link.isalnum() else None


@dataclass(frozen=True)
class ManifestCopier:
    db: Database
    clock: Clock
    repo: Repo
    lexicons: Lexicons
    pdses: PdsFinder
    writer: ManifestWriter
    quota: QuotaEnforcer
    uploads: Uploads
    tags: TagCopier
    ownership: StorageOwnership
    concurrency: int

    async def run(self) -> None:
        while True:
            await self.clock.sleep(POLL)
            with logging_faults("copying manifests"):
                await self.copy_due()

    async def copy_due(self) -> None:
        while self.ownership.may_act_outside.is_set() and await self._due_users():
            async with self.db.exclusive("manifest-copies") as mine:
                if not mine:
                    return
                outcomes = await asyncio.gather(
                    *map(self._copy_for, await self._due_users()), return_exceptions=True
                )
            for fault in filter(None, outcomes):
                raise fault

    async def copy_bytes(self, pds: UserPds, digest: Digest, record: UserRecord) -> None:
        """Raises PdsError if it is worth trying again. Bytes that are wrong, or do not fit, are not kept."""
        user, link = pds.did, bytes_link(record.value)
        if link is None or not self.ownership.may_act_outside.is_set():
            return
        data = await pds.blob(link)
        try:
            if len(data) > LARGEST_METADATA or not has_digest(data, digest):
                raise BadRequest("InvalidManifest", "the blob in the PDS is not the manifest")
            if await self.reference_what_it_names(user, digest, data):
                await self._store(user, digest, data)
        except (BadRequest, QuotaExceeded, LexiconError) as error:
            log.warning("a manifest's bytes are not kept", user=user, digest=digest, cause=str(error))
        except (RateLimited, Unavailable) as error:  # A full store must not stop the run that would free it.
            raise PdsError(error.message) from None

    async def copy_now(self, user: Did, digest: Digest) -> None:
        """For a pull that comes before the background copy."""
        try:
            pds = await self.pdses.find(user, fresh=False)
            if record := await pds.record(hex_of(digest)):
                await self.copy_bytes(pds, digest, record)
        except PdsError as error:
            raise Unavailable("PdsUnavailable", f"its owner's PDS cannot be read: {error}") from None

    async def reference_what_it_names(self, user: Did, digest: Digest, data: bytes) -> bool:
        """A notification proves nothing, but these bytes do. Returns False if the manifest is in no repository."""
        document = load_object(data)
        if not _lacks(manifest := await load_manifest(self.db, user, digest), document):
            return bool(manifest.placements.keys() - {NO_REPOSITORY})
        async with self.repo.write_shared() as change:
            manifest = await load_manifest(change.tx, user, digest)
            repository = min(manifest.placements, default=NO_REPOSITORY)
            if repository != NO_REPOSITORY:
                draft = await self.writer.draft(
                    change, parse_document(self.lexicons, user, repository, digest, document)
                )
                await self.quota.require_fit(change.tx, draft.plan, as_a_push=False)
                await self.writer.complete(change, draft)
        return repository != NO_REPOSITORY

    async def _due_users(self) -> list[Did]:
        return await records.users_with_due_copies(self.db, self.clock.now(), self.concurrency)

    async def _copy_for(self, user: Did) -> None:
        async with self.db.snapshot() as sql:
            due = await records.due_copies(sql, user, self.clock.now(), _MANIFESTS_AT_A_TIME)
        copied: dict[Digest, str] = {}
        tags_copied = False
        try:
            async with asyncio.timeout(_SECONDS_FOR_A_USER):
                pds = await self.pdses.find(user, fresh=False)
                rev = await pds.require_active()
                async with self.db.write() as tx:
                    await note_sighting(tx, user, pds.url, rev)
                for copy in due:
                    if record := await pds.record(hex_of(copy.digest)):
                        with suppress(PdsError):
                            await self.copy_bytes(pds, copy.digest, record)
                            copied[copy.digest] = record.cid
                # Tags are listed all at once, so a long backlog lists them only with its last manifests.
                if len(due) < _MANIFESTS_AT_A_TIME:
                    await self.tags.copy(pds, rev)
                tags_copied = True
        except (PdsError, TimeoutError, HoldError) as error:
            log.info(
                "a user's manifests were not all copied", user=user, cause=str(error) or "it took too long"
            )
        finally:
            await self._note_attempts(user, due, copied, tags_copied=tags_copied)

    async def _note_attempts(
        self, user: Did, due: list[records.DueCopy], copied: Mapping[Digest, str], *, tags_copied: bool
    ) -> None:
        async with self.db.write() as tx:
            for copy in due:
                is_over = (tags_copied and copy.digest in copied) or copy.attempts >= len(RETRY_WAITS)
                retry_at = None if is_over else self.clock.now() + RETRY_WAITS[copy.attempts]
                await records.note_attempt(tx, user, copy, copied.get(copy.digest), retry_at)

    async def _store(self, user: Did, digest: Digest, data: bytes) -> None:
        if digest in (await load_manifest(self.db, user, digest)).referenced:
            return
        # Asked first, so that the user is not alerted to the refusal of an upload that they did not make.
        if not await self.quota.upload_fits(self.db, user, "", Size(len(data)), digest):
            raise BadRequest("QuotaExceeded", "the user has no room for an upload")
        await self.uploads.store_for(user, digest, data)


def _lacks(manifest: Manifest, document: Mapping[str, Any]) -> bool:
    named = {
        *manifest.referenced,
        *manifest.children,
        manifest.config,
        *(each.digest for each in manifest.absent),
    }
    return not digests_in(document) <= named or subject_of(document) not in (None, manifest.subject)
