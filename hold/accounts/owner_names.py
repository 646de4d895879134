"""From the first segment of an image's name to its owner, and back."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
from typing import Any

from hold.backends.batches import Batches, Note
from hold.backends.db.base import Database, Sql, Tx
from hold.backends.lookups import PATIENCE_SECONDS, Lookups
from hold.base.clock import MINUTE, Clock
from hold.base.did import Did, is_key_identity
from hold.base.errors import Forbidden, HoldError, NotFound, Unavailable
from hold.base.image_names import OPERATOR_NAME, is_path, plc_name, plc_named
from hold.protocol.identity.handles import HandleResolver
from hold.protocol.identity.resolver import DidResolver, ResolutionError
from hold.records.crew.access import Access
from hold.records.crew.members import find_member
from hold.records.crew.names import bind_name, bound_names, bound_to
from hold.records.ledger.repository_blobs import Place

_PATIENCE_FOR_A_NEW_HANDLE = 20
_PAGE = 1000
_HANDLES_KEPT_FOR = 5 * MINUTE


class OwnerNames:
    def __init__(
        self,
        db: Database,
        clock: Clock,
        batches: Batches,
        access: Access,
        handles: HandleResolver,
        dids: DidResolver,
    ) -> None:
        self.lookups: Lookups[Did] = Lookups(clock, _HANDLES_KEPT_FOR)
        self._db = db
        self._clock = clock
        self._batches = batches
        self._access = access
        self._handles = handles
        self._dids = dids

    async def owner(
        self, name: str, before_lookup: Callable[[], None] = lambda: None, *, to_read: bool = False
    ) -> Did:
        """Raises NotFound. `before_lookup` is called before a handle that is not bound is resolved, and may raise.

        With `to_read`, the caller does not wait while a new handle is bound.
        """
        if name == OPERATOR_NAME:
            return self._access.operator
        if "." in name:
            return await self._owner_of_handle(name, before_lookup, to_read)
        if did := plc_named(name) or await bound_to(self._db, name):
            return did
        raise NotFound(
            "UnknownName",
            f"no member is named {name!r}. An image's name starts with its owner's: a handle, a name that an admin "
            f"gave with `hold crew set --name`, or {OPERATOR_NAME!r} for the operator",
        )

    async def names_of(self, sql: Sql, did: Did) -> list[str]:
        """Every name that stands for the DID, with the one to show first."""
        member = await find_member(sql, did)
        bound = await bound_names(sql, did)
        bound.sort(key=lambda name: (not member or name != member.name, "." not in name))
        return [*[OPERATOR_NAME] * (did == self._access.operator), *bound, *filter(None, [plc_name(did)])]

    async def name_to_push_as(self, did: Did) -> str | None:
        """Like the first of `names_of`, after binding the handle that the user's DID document has now."""
        member = await find_member(self._db, did)
        if not (is_key_identity(did) or (member and member.name)):
            with suppress(HoldError, ResolutionError):
                handle = (await self._dids.resolve(did)).handle
                if handle and "." in handle and is_path(handle) and await self.owner(handle) == did:
                    return handle
        return next(iter(await self.names_of(self._db, did)), None)

    async def catalog(self, after: str) -> AsyncIterator[tuple[str, Place]]:
        """The repositories whose full names sort after `after`, in that order. One with no valid name is left out."""
        query = f"SELECT name FROM repositories WHERE user_did = $1 AND name > $2 ORDER BY name LIMIT {_PAGE}"
        for prefix, did in await self._prefixes():
            if prefix < after and not after.startswith(prefix):
                continue
            last = after.removeprefix(prefix) if after.startswith(prefix) else ""
            while True:
                rows = await self._db.scan(query, did, last)
                for (last,) in rows:
                    if is_path(prefix + last):
                        yield prefix + last, Place(did, last)
                if len(rows) < _PAGE:
                    break

    async def export_user(self, sql: Sql, user: Did) -> Any:
        return await bound_names(sql, user)

    async def erase_user(self, user: Did) -> Sequence[str]:
        if names := await bound_names(self._db, user):
            return [
                f"That {', '.join(names)} stood for your DID, so that nobody else can supply images in your name."
            ]
        return []

    async def _prefixes(self) -> list[tuple[str, Did]]:
        """For each owner of images, the first of `names_of` and a slash, in order."""
        async with self._db.snapshot() as sql:
            owners = await sql.column("SELECT user_did FROM usage WHERE repositories > 0")
            current = await sql.all("SELECT did, name FROM crew WHERE name IS NOT NULL")
            bound = await sql.all("SELECT user_did, name FROM owner_names ORDER BY bound_at, name DESC")
        shown = {row[0]: row[1] for row in (*sorted(bound, key=lambda row: "." in row[1]), *current)}
        shown[self._access.operator] = OPERATOR_NAME
        return sorted((f"{name}/", did) for did in owners if (name := shown.get(did) or plc_name(did)))

    async def _owner_of_handle(self, handle: str, before_lookup: Callable[[], None], to_read: bool) -> Did:
        bound = await bound_to(self._db, handle)
        if bound is None and not self.lookups.is_recent(handle):
            before_lookup()
        found = await self.lookups.answer(
            handle,
            lambda: self._handles.resolve(handle),
            version=bound,  # so that it is resolved afresh when an admin has freed it
            patience=PATIENCE_SECONDS if bound else _PATIENCE_FOR_A_NEW_HANDLE,
        )
        if isinstance(found, HoldError):
            if bound:
                return bound
            if isinstance(found, Unavailable):
                raise Unavailable(found.name, found.message)
            raise NotFound(
                "UnknownName", f"the image's name starts with the handle {handle}, but {found.message}"
            )
        if bound is None and await self._belongs_here(self._db, found):
            if to_read:
                self._batches.note(self._bind_later, (handle, found), urgent=True)
            else:
                async with self._db.write() as tx:
                    bound = await self._bind(tx, handle, found)
        if bound not in (None, found):
            raise Forbidden(
                "NameTaken",
                f"{handle} now belongs to {found}, but this hold knows it as {bound}. If that is right, an admin can "
                f"run `hold crew free-name {handle}`",
            )
        return found

    async def _bind(self, tx: Tx, handle: str, did: Did) -> Did:
        """Returns whom the handle stands for, which is someone else if they were quicker."""
        if (bound := await bound_to(tx, handle)) is None:
            await bind_name(tx, handle, did, self._clock.now(), None)
        return bound or did

    async def _bind_later(self, tx: Tx, name: tuple[str, Did], _: Note) -> None:
        handle, did = name
        if await self._belongs_here(tx, did):  # They may have been erased since.
            await self._bind(tx, handle, did)

    async def _belongs_here(self, sql: Sql, did: Did) -> bool:
        """Anyone may ask for any handle, so only those of members and of owners of images are bound."""
        actor = await self._access.actor(sql, did)
        has_images = await sql.one("SELECT 1 FROM repositories WHERE user_did = $1 LIMIT 1", did)
        return bool(actor.is_member or actor.is_captain or has_images)
