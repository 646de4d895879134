"""What an access token that is limited to some repositories may reach.

Digests are public, and naming a blob in a manifest makes it readable there. So such a token may name only the blobs
that it could already read, which on a public hold is all of them. What a manifest names is shared by all the
repositories that have it, so such a token must not be able to say anything false of one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from hold.accounts.access_tokens import AccessToken
from hold.accounts.owner_names import OwnerNames
from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import BadRequest, Forbidden
from hold.images.manifests.document import load_object, parse_well_formed
from hold.images.manifests.push import Push, digests_in
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.queries import stored_sizes
from hold.records.blob_lifetime.states import LARGEST_METADATA
from hold.records.crew.access import Access
from hold.records.ledger.index import load_manifest
from hold.records.ledger.repository_blobs import Place, link_blob, places_with
from hold.records.removals.entries import entries_of


class Reach:
    """Says of many repositories whether a token covers them. With no token, all are covered."""

    def __init__(self, db: Database, names: OwnerNames, token: AccessToken | None) -> None:
        self._db = db
        self._owner_names = names
        self._globs = token.repositories if token else None
        self._names: dict[Did, Sequence[str]] = {}

    async def covers(self, place: Place) -> bool:
        if self._globs is None or "*" in self._globs:
            return True
        if place.owner not in self._names:
            self._names[place.owner] = await self._owner_names.names_of(self._db, place.owner)
        names = [f"{name}/{place.repository}" for name in self._names[place.owner]]
        return any(fnmatchcase(name, glob) for name in names for glob in self._globs)


@dataclass(frozen=True)
class TokenScopes:
    db: Database
    clock: Clock
    store: BlobStore
    finder: BlobFinder
    access: Access
    names: OwnerNames

    def reading(self, token: AccessToken | None) -> Reach:
        return Reach(self.db, self.names, None if self.access.public else token)

    def limits_reading(self, token: AccessToken | None) -> bool:
        return bool(token and token.repositories is not None and not self.access.public)

    async def require(self, token: AccessToken | None, place: Place, *, to_read: bool) -> None:
        reach = self.reading(token) if to_read else Reach(self.db, self.names, token)
        if token and not await reach.covers(place):
            allowed = ", ".join(token.repositories or ())
            raise Forbidden("Forbidden", f"the access token {token.name!r} is only for {allowed}")

    async def may_read_blob(self, token: AccessToken | None, user: Did, digest: Digest) -> bool:
        """Whether a repository that the caller may read has the blob."""
        reach = self.reading(token)
        for place in await places_with(self.db, digest, user):
            if (token and place == _uploads_of(token)) or await reach.covers(place):
                return True
        return False

    async def note_upload(self, token: AccessToken | None, digest: Digest) -> None:
        """An upload through XRPC goes to no repository, so it is linked to the token."""
        if token and self.limits_reading(token):
            async with self.db.write() as tx:
                await link_blob(tx, _uploads_of(token), digest, self.clock.now())

    async def admit_push(self, token: AccessToken | None, push: Push, unchecked: Collection[Digest]) -> None:
        """`unchecked` has the blobs that the manifest names, and that are not known to be in its repository."""
        if token is None or token.repositories is None:
            return
        reach = Reach(self.db, self.names, token)
        for child in push.children:  # An index would bring a child back, and keep it from being deleted.
            live = (await load_manifest(self.db, push.user, child)).placements.keys()
            removed = {entry.repository for entry in await entries_of(self.db, push.user, child)}
            for repository in () if push.repository in live else live | removed:
                if not await reach.covers(Place(push.user, repository)):
                    raise _unknown(child)
        if self.limits_reading(token):
            await self.finder.discover(unchecked)
            for digest in sorted(await stored_sizes(self.db, unchecked)):
                if not await self.may_read_blob(token, token.user, digest):
                    raise _unknown(digest)

    async def admit_notification(self, token: AccessToken | None, push: Push) -> None:
        """The manifest's own bytes must be stored, and must name all that the notification does."""
        if token is None or token.repositories is None:
            return
        size = await self.finder.locate(push.digest)
        if size is None or size > LARGEST_METADATA:
            message = "with an access token for some repositories only, upload the manifest's own bytes first"
            raise BadRequest("BlobUnknown", message, digest=push.digest)
        await self.admit_push(token, replace(push, children=()), [push.digest])
        fields = load_object(await self.store.read_whole(push.digest))
        real = parse_well_formed(push.place, push.digest, fields)
        if _parts(push) != _parts(real):
            raise BadRequest(
                "InvalidManifest", f"the notification does not say what the bytes of {push.digest} do"
            )
        await self.admit_push(token, push, digests_in(fields))


def _parts(push: Push) -> object:
    return (
        {blob.digest for blob in push.layers},
        push.config and push.config.digest,
        set(push.children),
        push.subject,
    )


def _unknown(digest: Digest) -> BadRequest:
    return BadRequest(
        "BlobUnknown", f"this repository does not have {digest}: push that first", digest=digest
    )


def _uploads_of(token: AccessToken) -> Place:
    return Place(token.user, f"access token {token.id}")
