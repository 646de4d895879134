"""Each user's retention policies and immutable tags, and the default policy of their tier."""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.base.globs import matcher
from hold.images.cleanup.policy import Policy, repository_glob, tag_globs
from hold.images.manifests import immutable_tags, times
from hold.policy.quota.limit_reader import LimitReader
from hold.policy.quota.policy import resolve
from hold.policy.quota.resources import STORAGE
from hold.protocol.lexicon import LexiconError, Lexicons
from hold.records.audit import audit
from hold.records.crew.access import Actor
from hold.records.crew.members import find_member

MOST_ENTRIES = 50
"""Of one user's policies, and of their entries for immutable tags."""


class UserRules(NamedTuple):
    own: Sequence[Policy]
    immutable: Mapping[str, Sequence[str]]
    tier: str | None = None
    tier_policy: Policy | None = None

    @property
    def in_force(self) -> Sequence[Policy]:
        """A single policy of the user's own replaces the tier's, in all their repositories."""
        return self.own or ([self.tier_policy] if self.tier_policy else [])

    def with_policy(self, policy: Policy) -> "UserRules":
        others = [each for each in self.own if each.repositories != policy.repositories]
        return self._replace(own=[*others, policy])

    def to_json(self) -> dict[str, Any]:
        """What the user has set."""
        return {
            "policies": [policy.to_json() for policy in self.own],
            "immutableTags": [{"repositories": glob, "tags": tags} for glob, tags in self.immutable.items()],
        }


@dataclass(frozen=True)
class RetentionRules:
    db: Database
    clock: Clock
    limit_reader: LimitReader

    async def of_user(self, sql: Sql, user: Did) -> UserRules:
        rows = await sql.column(
            "SELECT policy FROM retention_policies WHERE user_did = $1 ORDER BY repositories", user
        )
        immutable = (await immutable_tags.immutable_tags_of(sql, user)).globs
        return UserRules(list(map(_stored_policy, rows)), immutable, *await self._of_tier(sql, user))

    async def matches_a_repository(self, user: Did, glob: str) -> bool:
        matches = matcher([glob])
        return any(
            matches(row[0])
            for row in await self.db.scan("SELECT name FROM repositories WHERE user_did = $1", user)
        )

    async def users(self) -> list[Did]:
        """All who may have a policy in force."""
        everyone = " UNION SELECT user_did FROM usage" if self.limit_reader.table.retention else ""
        rows = await self.db.scan(f"SELECT DISTINCT user_did FROM retention_policies{everyone} ORDER BY 1")
        return [row[0] for row in rows]

    async def put(self, actor: Actor, user: Did, policy: Policy) -> None:
        """It replaces the user's policy for the same glob of repositories."""
        async with self.db.write() as tx:
            await _require_right(tx, actor, user)
            taken = await tx.column("SELECT repositories FROM retention_policies WHERE user_did = $1", user)
            _require_room({*taken, policy.repositories}, "retention policies")
            await tx.run(
                """INSERT INTO retention_policies (user_did, repositories, policy) VALUES ($1, $2, $3)
                   ON CONFLICT (user_did, repositories) DO UPDATE SET policy = $3""",
                *(user, policy.repositories, orjson.dumps(policy.to_json()).decode()),
            )
            await audit(tx, self.clock.now(), actor.did, "retention.policy_set", user, **policy.to_json())

    async def delete(self, actor: Actor, user: Did, repositories: str) -> bool:
        if actor.did != user:
            actor.require_admin()
        async with self.db.write() as tx:
            statement = "DELETE FROM retention_policies WHERE user_did = $1 AND repositories = $2"
            if existed := await tx.run(statement, user, repositories) > 0:
                await audit(
                    tx,
                    self.clock.now(),
                    actor.did,
                    "retention.policy_deleted",
                    user,
                    repositories=repositories,
                )
            return existed

    async def protect(self, actor: Actor, user: Did, repositories: str, tags: Sequence[str]) -> bool:
        """Say which tags are immutable in these repositories: with none, no more. Returns whether that is a change."""
        repositories, tags = repository_glob(repositories), list(tag_globs(tags))
        async with self.db.write() as tx:
            await _require_right(tx, actor, user)
            before = (await immutable_tags.immutable_tags_of(tx, user)).globs
            if before.get(repositories, []) == tags:
                return False
            _require_room({*before, repositories}, "entries for immutable tags")
            await immutable_tags.put_immutable_tags(tx, user, repositories, tags)
            action = "retention.tags_protected" if tags else "retention.tags_unprotected"
            await audit(
                tx, self.clock.now(), actor.did, action, user, repositories=repositories, tags=tags or None
            )
            return True

    async def export_user(self, sql: Sql, user: Did) -> Any:
        return (await self.of_user(sql, user)).to_json() | {"manifestTimes": times.export_times(sql, user)}

    async def erase_user(self, user: Did) -> Sequence[str]:
        async with self.db.write() as tx:
            await tx.run("DELETE FROM retention_policies WHERE user_did = $1", user)
            await immutable_tags.erase_immutable_tags(tx, user)
            await times.erase_times(tx, user)
        return []

    async def _of_tier(self, sql: Sql, user: Did) -> tuple[str | None, Policy | None]:
        """Nobody gets the default tier's policy just because they have left the crew, or their tier is not defined."""
        table = self.limit_reader.table
        member = await find_member(sql, user) if table.retention else None
        if member is None or (member.tier and table.get(member.tier) is None):
            return None, None
        tier = resolve(await self.limit_reader.entitlement(sql, user), STORAGE).tier
        settings = table.retention.get(tier or "")
        return (tier, Policy.of_tier(settings)) if settings else (None, None)


async def count_policies(sql: Sql) -> int:
    return int(await sql.value("SELECT COUNT(*) FROM retention_policies"))


async def damaged_rules(sql: Sql) -> AsyncIterator[str]:
    """A sentence about each stored policy or list of immutable tags that cannot be read."""
    for user, repositories, text in await sql.all(
        "SELECT user_did, repositories, policy FROM retention_policies"
    ):
        try:
            _stored_policy(text)
        except BadRequest as error:
            yield f"{user}, {repositories}: {error.message}"
    for user, repositories, text in await sql.all("SELECT user_did, repositories, tags FROM immutable_tags"):
        try:
            fields = {"repositories": repositories, "tags": orjson.loads(text)}
            Lexicons.bundled().check_input("io.atcr.hold.putImmutableTags", fields)
        except (orjson.JSONDecodeError, LexiconError) as error:
            yield f"{user}, {repositories}: the immutable tags are damaged, so set them again: {error}"


def _stored_policy(text: str) -> Policy:
    """A damaged one is not skipped: the user's other policies would then remove what it keeps."""
    try:
        fields = orjson.loads(text)
        Lexicons.bundled().check_input("io.atcr.hold.putRetentionPolicy", fields)
        return Policy.parse(fields)
    except (orjson.JSONDecodeError, LexiconError, BadRequest) as error:
        message = f"a retention policy is damaged, so set it again (`hold check` names it): {error}"
        raise BadRequest("InvalidPolicy", message) from None


async def _require_right(sql: Sql, actor: Actor, user: Did) -> None:
    if actor.did != user:
        actor.require_admin()
    is_known = (actor.did == user and actor.is_captain) or await find_member(sql, user)
    if not (is_known or await sql.one("SELECT 1 FROM usage WHERE user_did = $1", user)):
        if actor.did == user:
            actor.require_writer()
        raise BadRequest("UserNotFound", f"{user} is not crew and has no images here")


def _require_room(entries: set[str], what: str) -> None:
    if len(entries) > MOST_ENTRIES:
        raise BadRequest("TooManyPolicies", f"a user can have at most {MOST_ENTRIES} {what}")
