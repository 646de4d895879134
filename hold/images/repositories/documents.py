"""Reading the bytes of live manifests. Only bytes that hash to the digest are served."""

from contextlib import suppress

from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database
from hold.backends.lookups import Lookups
from hold.base.clock import HOUR, SECOND, Clock
from hold.base.did import Did
from hold.base.digest import Digest, has_digest
from hold.base.errors import BadRequest, HoldError, NotFound, Unavailable
from hold.base.quantities import KB
from hold.images.manifest_copies import ManifestCopier
from hold.images.manifests.document import Document, load_object
from hold.images.manifests.stats import pushes_of
from hold.policy.quota.budget import QuotaExceeded
from hold.protocol.identity.cache import ExpiringCache
from hold.protocol.lexicon import LexiconError
from hold.records.blob_lifetime.download_finder import DownloadFinder
from hold.records.blob_lifetime.states import LARGEST_METADATA
from hold.records.ledger.index import load_manifest
from hold.records.ledger.model import Manifest

_REMEMBERED = 1000
_LARGEST_REMEMBERED = 16 * KB


class Documents:
    def __init__(
        self, db: Database, clock: Clock, store: BlobStore, finder: DownloadFinder, copier: ManifestCopier
    ) -> None:
        self.copies: Lookups[None] = Lookups(clock, 10 * SECOND)
        self._db = db
        self._clock = clock
        self._store = store
        self._finder = finder
        self._copier = copier
        self._recent: ExpiringCache[Document] = ExpiringCache(_REMEMBERED)

    async def of(self, owner: Did, digest: Digest) -> Document:
        """Raises NotFound. The first reading also references whatever the bytes name and the notification did not."""
        # A manifest that is deleted and notified again has another record, and must be compared again.
        record = await self._db.value(
            "SELECT MIN(rkey) FROM manifests WHERE digest = $1 AND user_did = $2", digest, owner
        )
        key = f"{record} {digest}"
        if known := self._recent.get(key, self._clock.now()):
            return known
        data = await self._read(await self.with_bytes(owner, digest))
        try:
            document = Document.of(digest, data, load_object(data))
        except BadRequest as error:
            raise _unusable(digest, error.message) from None
        # This writes only if the notification left something out. Pulls share the attempt, and wait only briefly.
        await self.copies.answer(key, lambda: self._reference(key, owner, document))
        return document

    async def with_bytes(self, owner: Did, digest: Digest) -> Manifest:
        """The manifest, after fetching its bytes if only its owner's PDS has them. That may raise Unavailable."""
        manifest = await load_manifest(self._db, owner, digest)
        if digest in manifest.referenced or all(place.direct for place in manifest.placements.values()):
            return manifest
        outcome = await self.copies.answer(
            f"{owner} {digest}",
            lambda: self._copier.copy_now(owner, digest),
            version=await pushes_of(self._db, owner),
        )
        manifest = await load_manifest(self._db, owner, digest)
        if isinstance(outcome, HoldError) and digest not in manifest.referenced:
            raise Unavailable("PdsUnavailable", f"the hold has no copy of {digest} yet: {outcome.message}")
        return manifest

    async def _reference(self, key: str, owner: Did, document: Document) -> None:
        with suppress(
            BadRequest, QuotaExceeded, LexiconError
        ):  # Then the blobs that it lacks are not served.
            await self._copier.reference_what_it_names(owner, document.digest, document.data)
            if len(document.data) <= _LARGEST_REMEMBERED:
                self._recent.put(key, document, self._clock.now() + HOUR)

    async def _read(self, manifest: Manifest) -> bytes:
        digest = manifest.digest
        if (size := manifest.referenced.get(digest)) is None:
            raise _unusable(digest, "the hold has no copy of its bytes, so push it again")
        if size > LARGEST_METADATA:
            raise _unusable(digest, f"it has more than {LARGEST_METADATA} bytes")
        if await self._finder.locate(digest) is not None:
            data = await self._store.read_whole(digest)
            if has_digest(data, digest):
                return data
            await self._finder.verify(digest)
        raise _unusable(digest, "storage has lost or damaged its bytes, so push it again")


def _unusable(digest: Digest, reason: str) -> NotFound:
    return NotFound("ManifestNotFound", f"{digest} cannot be served: {reason}")
