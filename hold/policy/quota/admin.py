"""Changing overrides and pools. Lowering a limit or removing a member frees and deletes nothing."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.policy.quota import overrides, pools
from hold.policy.quota.overrides import POOL_PREFIX, StoredOverride
from hold.policy.quota.policy import Override
from hold.policy.quota.pools import Pool
from hold.policy.quota.resources import (
    POOL_RESOURCES,
    REPOSITORY_RESOURCES,
    REPOSITORY_STORAGE,
    STORAGE,
    USER_RESOURCES,
)
from hold.policy.quota.usage_tracker import UsageTracker
from hold.records.audit import audit
from hold.records.crew.access import Access, Actor
from hold.settings.quota import Mode

MAX_POOL_MEMBERS = 1000


@dataclass(frozen=True)
class PoolEdit:
    """Changes to a pool. A field that is None is left unchanged, and so is the limit of a resource not in `limits`."""

    description: str | None = None
    mode: Mode | None = None
    inherit_mode: bool = False
    limits: Mapping[str, int | None] | None = None
    members: Collection[Did] | None = None
    add: Collection[Did] = ()
    remove: Collection[Did] = ()


def subject_of(user: Did | None, pool: str | None) -> str:
    if (user is None) == (pool is None):
        raise BadRequest("InvalidRequest", "give either userDid or pool")
    return user or f"{POOL_PREFIX}{pool}"


@dataclass(frozen=True)
class QuotaAdmin:
    db: Database
    clock: Clock
    access: Access
    usage_tracker: UsageTracker

    async def put_override(self, actor: Actor, subject: str, override: Override) -> StoredOverride:
        now = self.clock.now()
        override = override._replace(resource=_resource_for(subject, override.repository, override.resource))
        if override.expires_at is not None and override.expires_at <= now:
            raise BadRequest("InvalidExpiry", "expiresAt is in the past")
        async with self.db.write() as tx:
            user = await self._require_authority(tx, actor, subject)
            listed = await overrides.save_override(tx, subject, override)
            await audit(tx, now, actor.did, "override.set", user, **listed.to_json())
            await self.usage_tracker.review(tx, subject)
        return listed

    async def delete_overrides(
        self, actor: Actor, subject: str, repository: str, resource: str, rule: str | None
    ) -> int:
        """If `rule` is None, the overrides are deleted whatever their rule. Returns how many were deleted."""
        resource = _resource_for(subject, repository, resource)
        async with self.db.write() as tx:
            user = await self._require_authority(tx, actor, subject)
            if deleted := await overrides.delete_overrides(tx, subject, repository, resource, rule):
                detail = {
                    "target": subject,
                    "repository": repository or None,
                    "resource": resource,
                    "rule": rule,
                }
                await audit(tx, self.clock.now(), actor.did, "override.deleted", user, **detail)
                await self.usage_tracker.review(tx, subject)
        return deleted

    async def put_pool(self, actor: Actor, name: str, edit: PoolEdit, *, create: bool | None = None) -> Pool:
        """If `create` is True the pool must be new, if False it must exist, and if None either will do."""
        async with self.db.write() as tx:
            before = await (require_pool if create is False else pools.find_pool)(tx, name)
            if before and create:
                raise BadRequest("PoolExists", f"there is already a pool {name!r}")
            return await self._edit(
                tx, actor, before or Pool(name), edit, "pool.changed" if before else "pool.created"
            )

    async def clone_pool(self, actor: Actor, source: str, name: str, description: str) -> Pool:
        """Copies all but the name and description: limits, mode, members and overrides."""
        async with self.db.write() as tx:
            original = await require_pool(tx, source)
            if await pools.find_pool(tx, name):
                raise BadRequest("PoolExists", f"there is already a pool {name!r}")
            copy = replace(original, name=name, description=description)
            for override in await overrides.live_overrides(tx, original.subject, self.clock.now()):
                await overrides.save_override(tx, copy.subject, override)
            return await self._edit(
                tx, actor, copy, PoolEdit(members=await pools.members_of(tx, source)), "pool.created"
            )

    async def delete_pool(self, actor: Actor, name: str) -> None:
        async with self.db.write() as tx:
            pool = await require_pool(tx, name)
            if members := await pools.members_of(tx, name):
                raise BadRequest(
                    "PoolNotEmpty", f"pool {name!r} still has {len(members)} members: remove them first"
                )
            await pools.delete_pool(tx, pool)
            await audit(tx, self.clock.now(), actor.did, "pool.deleted", None, pool=name)

    async def _edit(self, tx: Tx, actor: Actor, pool: Pool, edit: PoolEdit, action: str) -> Pool:
        if not pool.name or pool.name != pool.name.strip():
            raise BadRequest("InvalidPoolName", "a pool's name cannot be empty, or start or end with a space")
        before = set(await pools.members_of(tx, pool.name))
        after = {*(before if edit.members is None else edit.members), *edit.add} - set(edit.remove)
        require_pool_size(len(after))
        edited = replace(
            pool,
            description=pool.description if edit.description is None else edit.description,
            mode=None if edit.inherit_mode else edit.mode or pool.mode,
            limits={**pool.limits, **(edit.limits or {})},
        )
        limits_or_mode_changed = (edited.mode, edited.limits) != (pool.mode, pool.limits)
        await self._require_authority_over(
            tx, actor, before | after if limits_or_mode_changed else before ^ after
        )
        await pools.save_pool(tx, edited)
        now = self.clock.now()
        await audit(tx, now, actor.did, action, None, pool=pool.name, mode=edited.mode, **edited.limits)
        if after != before:
            await pools.change_members(tx, pool.name, after - before, before - after)
        for did in sorted(before ^ after):
            await audit(
                tx, now, actor.did, "pool.joined" if did in after else "pool.left", did, pool=pool.name
            )
        await self.usage_tracker.review_pool(tx, pool.name)
        return await require_pool(tx, pool.name)

    async def _require_authority(self, tx: Tx, actor: Actor, subject: str) -> Did | None:
        """The actor needs authority over the user, or all the pool's members. Returns the user, or None for a pool."""
        if not subject.startswith(POOL_PREFIX):
            await self._require_authority_over(tx, actor, [user := Did(subject)])
            return user
        pool = await require_pool(tx, subject.removeprefix(POOL_PREFIX))
        await self._require_authority_over(tx, actor, await pools.members_of(tx, pool.name))
        return None

    async def _require_authority_over(self, tx: Tx, actor: Actor, users: Iterable[Did]) -> None:
        actor.require_admin()
        for user in users:
            await self.access.require_authority(tx, actor, user)


async def require_pool(sql: Sql, name: str) -> Pool:
    pool = await pools.find_pool(sql, name)
    if pool is None:
        raise BadRequest("PoolNotFound", f"there is no pool {name!r}")
    return pool


def require_pool_size(members: int) -> None:
    if members > MAX_POOL_MEMBERS:
        raise BadRequest("TooManyMembers", f"a pool can have at most {MAX_POOL_MEMBERS} members")


def _resource_for(subject: str, repository: str, resource: str) -> str:
    known: Sequence[str] = USER_RESOURCES
    if subject.startswith(POOL_PREFIX):
        if repository:
            raise BadRequest("InvalidRequest", "an override for a pool cannot name a repository")
        known = POOL_RESOURCES
    elif repository:
        known, resource = REPOSITORY_RESOURCES, REPOSITORY_STORAGE if resource == STORAGE else resource
    if resource not in known:
        raise BadRequest("UnknownResource", f"{resource!r} is not one of {', '.join(known)}")
    return resource
