"""Joining, changing and leaving the crew. A restriction set by an admin lasts after the crew record is deleted.

`crew_restrictions` holds the most that a DID may be granted when it enrols itself. A current member has a row there
only if they asked for less than they were allowed. For example, a user who may write enrols with blob:read alone. The
row remembers that they may write, so their own choice does not become a restriction when they leave.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

import orjson

from hold.backends.db.base import Database, Sql, Tx
from hold.base.did import Did
from hold.base.errors import BadRequest, Forbidden, Unavailable
from hold.base.image_names import check_member_name
from hold.protocol.repo.syntax import hashed_key
from hold.records.audit import audit
from hold.records.crew.access import Access, Actor
from hold.records.crew.members import (
    ADMIN,
    COLLECTION,
    PERMISSIONS,
    READ,
    WRITE,
    Member,
    delete_member,
    find_member,
    save_member,
)
from hold.records.crew.names import bind_name, bound_to, unbind_name
from hold.records.crew.tiers import Tiers
from hold.records.pds.records import get_record
from hold.records.pds.writer import Change, Repo

_ORDINARY = (READ, WRITE)

MemberListener = Callable[[Change, Member | None, Member], Awaitable[None]]
"""Called inside the transaction with a member's old and new record. It may refuse the change by raising."""
DepartureListener = Callable[[Change, Did], Awaitable[None]]
"""Called inside the transaction in which a member is removed, or leaves."""


class Crew:
    def __init__(
        self,
        db: Database,
        repo: Repo,
        access: Access,
        tiers: Tiers,
        listeners: Sequence[MemberListener],
        on_departure: Sequence[DepartureListener],
        *,
        open_to_all: bool,
    ) -> None:
        self._on_departure = on_departure
        self._listeners = listeners
        self._db = db
        self._repo = repo
        self._access = access
        self._tiers = tiers
        self._open_to_all = open_to_all

    async def enrol(self, actor: Actor, role: str | None, asked: Sequence[str]) -> tuple[Member, bool]:
        """Returns the caller's record, and whether this call made it."""
        if member := await find_member(self._db, actor.did):
            return member, False
        if actor.is_anonymous:
            raise Forbidden(
                "RegistrationDisabled", "a key identity cannot enrol itself: ask an admin to add it"
            )
        if not (self._open_to_all or actor.is_captain):
            raise Forbidden("RegistrationDisabled", "this hold is not open to all: ask an admin to add you")
        async with self._repo.write() as change:
            if member := await find_member(change.tx, actor.did):
                return member, False
            allowed, tier = await _restriction(change.tx, actor.did) or (_ORDINARY, None)
            if not allowed:
                raise Forbidden(
                    "RegistrationDisabled", "you were removed from this hold: ask an admin to add you"
                )
            granted = tuple(name for name in allowed if name in asked) or allowed
            member = Member(
                actor.did, hashed_key(actor.did), role or "member", granted, tier, change.timestamp
            )
            await self._save(change, actor.did, None, member)
            if granted != allowed:
                await _restrict(change.tx, actor.did, allowed, tier)
            return member, True

    async def put(
        self,
        actor: Actor,
        did: Did,
        *,
        role: str | None = None,
        permissions: Sequence[str] | None = None,
        tier: str | None = None,
        name: str | None = None,
    ) -> Member:
        """Add or change a member. None leaves a field as it is; an empty tier or name removes it."""
        if unknown := sorted(set(permissions or ()) - set(PERMISSIONS)):
            raise BadRequest("UnknownPermission", f"{unknown[0]!r} is not one of {', '.join(PERMISSIONS)}")
        if ADMIN in (permissions or ()) and not actor.is_captain:
            raise Forbidden("Forbidden", f"only the captain grants {ADMIN}")
        async with self._repo.write() as change:
            await self._access.require_authority(change.tx, actor, did)
            before = await find_member(change.tx, did)
            member = before or Member(did, hashed_key(did), "member", _ORDINARY, None, change.timestamp)
            if role is not None:
                member = replace(member, role=role)
            if permissions is not None:
                member = replace(member, permissions=tuple(dict.fromkeys(permissions)))
            if tier is not None:
                member = replace(member, tier=self._tiers.named(tier).name if tier else None)
            if name:
                await bind_name(change.tx, check_member_name(name), did, change.now, actor.did)
            if name is not None:
                member = replace(member, name=name or None)
            await self._save(change, actor.did, before, member)
            return member

    async def free_name(self, actor: Actor, name: str) -> Did | None:
        """Let another DID have a handle or a member's name. Returns the DID that had it."""
        actor.require_admin()
        async with self._repo.write() as change:
            if (did := await bound_to(change.tx, name)) is None:
                return None
            await self._access.require_authority(change.tx, actor, did)
            await unbind_name(change.tx, name)
            if (member := await find_member(change.tx, did)) and member.name == name:
                await save_member(change, replace(member, name=None))
            await audit(change.tx, change.now, actor.did, "name.freed", did, name=name)
            return did

    async def move_to_rank(self, appview: Did, did: Did, rank: int) -> str:
        tier = self._tiers.ranked(rank).name
        async with self._repo.write() as change:
            before = await find_member(change.tx, did)
            if before is None:
                raise BadRequest("UserNotFound", f"{did} is not crew on this hold")
            await self._save(change, appview, before, replace(before, tier=tier))
        return tier

    async def remove(self, actor: Actor, did: Did) -> bool:
        async with self._repo.write() as change:
            return await self.remove_within(change, actor, did)

    async def remove_within(self, change: Change, actor: Actor, did: Did) -> bool:
        """Remove the DID and bar it from enrolling, even if it is not a member. Returns whether it was a member."""
        await self._access.require_authority(change.tx, actor, did)
        if did == self._access.captain:
            raise Forbidden(
                "Forbidden", "the captain cannot be removed: change registration.owner_did instead"
            )
        member = await find_member(change.tx, did)
        if member:
            await delete_member(change, member)
        for listener in self._on_departure:
            await listener(change, did)
        await _restrict(change.tx, did, (), None)
        await audit(change.tx, change.now, actor.did, "crew.removed", did)
        return member is not None

    async def leave(self, did: Did) -> bool:
        """A member deletes their own record. Their restrictions are saved, so enrolling again does not lift them."""
        async with self._repo.write() as change:
            member = await find_member(change.tx, did)
            if member is None or did == self._access.captain:
                return False
            await delete_member(change, member)
            for listener in self._on_departure:
                await listener(change, did)
            held, _ = await _restriction(change.tx, did) or (member.permissions, None)
            allowed = _ORDINARY if WRITE in held else tuple({READ} & set(held))
            tier = member.tier if self._tiers.is_restriction(member.tier) else None
            if allowed != _ORDINARY or tier:
                await _restrict(change.tx, did, allowed, tier)
            else:
                await _lift_restriction(change.tx, did)
            return True

    async def record_cid(self, member: Member) -> bytes:
        record = await get_record(self._db, COLLECTION, member.rkey)
        if record is None:
            raise Unavailable("CrewChanged", f"{member.did} was removed just now")
        return record.cid

    async def is_restricted(self, did: Did) -> bool:
        return await _restriction(self._db, did) is not None

    async def export_restriction(self, sql: Sql, did: Did) -> dict[str, object] | None:
        if (restriction := await _restriction(sql, did)) is None:
            return None
        permissions, tier = restriction
        return {"permissions": list(permissions), **({"tier": tier} if tier else {})}

    async def _save(self, change: Change, actor: Did, before: Member | None, member: Member) -> None:
        await _lift_restriction(change.tx, member.did)
        if member == before:
            return
        await save_member(change, member)
        await audit(
            change.tx,
            change.now,
            actor,
            "crew.changed" if before else "crew.added",
            member.did,
            role=member.role,
            permissions=member.permissions,
            tier=member.tier,
            name=member.name,
        )
        for listener in self._listeners:
            await listener(change, before, member)


async def _restriction(sql: Sql, did: Did) -> tuple[tuple[str, ...], str | None] | None:
    row = await sql.one("SELECT permissions, tier FROM crew_restrictions WHERE did = $1", did)
    return (tuple(orjson.loads(row[0])), row[1]) if row else None


async def _lift_restriction(tx: Tx, did: Did) -> None:
    await tx.run("DELETE FROM crew_restrictions WHERE did = $1", did)


async def _restrict(tx: Tx, did: Did, permissions: Sequence[str], tier: str | None) -> None:
    await tx.run(
        """INSERT INTO crew_restrictions (did, permissions, tier) VALUES ($1, $2, $3)
           ON CONFLICT (did) DO UPDATE SET permissions = $2, tier = $3""",
        did,
        orjson.dumps(permissions).decode(),
        tier,
    )
