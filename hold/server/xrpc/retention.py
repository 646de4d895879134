"""Retention policies, immutable tags, and removing many images at once."""

import asyncio
import glob
from collections.abc import Iterator, Mapping
from typing import Any

from hold.backends.db.base import Database
from hold.backends.scheduler import Scheduler
from hold.base.clock import SECOND, format_instant
from hold.base.did import Did
from hold.base.digest import parse_digest
from hold.base.errors import BadRequest
from hold.base.text import without_none
from hold.images.cleanup.choice import Going
from hold.images.cleanup.policy import Policy
from hold.images.cleanup.removal import Outcome
from hold.images.cleanup.rules import RetentionRules
from hold.images.cleanup.service import Cleanup
from hold.images.graph.model import Key
from hold.records.ledger.model import manifest_uri
from hold.records.ledger.queries import require_repository
from hold.records.ledger.repository_blobs import Place
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("putRetentionPolicy")
async def put_policy(call: Call, rules: RetentionRules) -> Output:
    actor, user = await call.user_with_method_token(), await call.target_user()
    policy = Policy.parse(call.input)
    await rules.put(actor, user, policy)
    return {"policy": policy.to_json()}


@methods("deleteRetentionPolicy")
async def delete_policy(call: Call, rules: RetentionRules) -> Output:
    actor, user = await call.user_with_method_token(), await call.target_user()
    return {"deleted": await rules.delete(actor, user, call.input["repositories"])}


@methods("listRetentionPolicies")
async def list_policies(call: Call, db: Database, rules: RetentionRules, scheduler: Scheduler) -> Output:
    await call.user_with_method_token()
    found, next_run = await rules.of_user(db, await call.target_user()), await scheduler.due_at("gc")
    return without_none(
        **found.to_json(),
        tier=found.tier,
        tierPolicy=found.tier_policy and found.tier_policy.to_json(),
        nextRunAt=next_run and format_instant(next_run),
    )


@methods("putImmutableTags")
async def put_immutable_tags(call: Call, rules: RetentionRules) -> Output:
    actor, user = await call.user_with_method_token(), await call.target_user()
    return {"changed": await rules.protect(actor, user, call.input["repositories"], call.input["tags"])}


@methods("runRetention")
async def run_retention(call: Call, cleanup: Cleanup) -> Output:
    actor, user = await call.user_with_method_token(), await call.target_user()
    dry_run = call.input.get("dryRun", False)
    if "policy" not in call.input:
        return await _answer(user, await cleanup.run_policies(actor, user, dry_run=dry_run))
    if not dry_run:
        raise BadRequest(
            "InvalidRequest", "policy is for a dry run: save it with putRetentionPolicy to run it"
        )
    return await _answer(user, await cleanup.preview_with(actor, user, Policy.parse(call.input["policy"])))


@methods("removeImages")
async def remove_images(call: Call, db: Database, cleanup: Cleanup) -> Output:
    actor, user, fields = await call.user(), await call.target_user(), call.input
    repositories, dry_run = fields.get("repositories", ()), fields.get("dryRun", False)
    by_rule = _is_by_rule(fields)
    for name in repositories:
        await require_repository(db, Place(user, name))
    if not by_rule:
        named = [
            Key(each["repository"], parse_digest(each["digest"])) for each in fields.get("manifests", ())
        ]
        return await _answer(
            user, await cleanup.delete_named(actor, user, named, repositories, dry_run=dry_run)
        )
    seconds = fields.get("olderThanSeconds")
    policies = [
        Policy(
            pattern,
            keep_tags=("*",) if fields.get("untagged") else (),
            keep_within=None if seconds is None else seconds * SECOND,
            include_appview=fields.get("includeAppView", False),
        )
        for pattern in list(map(glob.escape, repositories)) or ["*"]
    ]
    return await _answer(user, await cleanup.run_once(actor, user, policies, dry_run=dry_run))


def _is_by_rule(fields: Mapping[str, Any]) -> bool:
    """A field that would have no effect is refused, as the caller may be relying on it to spare something."""
    by_rule = bool(fields.get("untagged")) or "olderThanSeconds" in fields
    if ["manifests" in fields, bool(fields.get("all")), by_rule].count(True) != 1:
        raise BadRequest("InvalidRequest", "give one of: manifests; all; or untagged and olderThanSeconds")
    if not by_rule and ("repositories" in fields) != bool(fields.get("all")):
        raise BadRequest("InvalidRequest", "all needs repositories, and manifests goes without it")
    if not by_rule and "includeAppView" in fields:
        raise BadRequest("InvalidRequest", "includeAppView goes with untagged and olderThanSeconds")
    return by_rule


async def _answer(user: Did, outcome: Outcome) -> dict[str, Any]:
    """It may list many thousands of manifests, so it is made in a thread."""
    return await asyncio.to_thread(_to_json, user, outcome)


def _to_json(user: Did, outcome: Outcome) -> dict[str, Any]:
    return without_none(
        manifests=[manifest for going in outcome.images for manifest in _manifests(going)],
        images=len(outcome.images),
        freed=outcome.freed,
        keptBy=[{**key._asdict(), "index": index} for key, index in outcome.kept_by.items()] or None,
        remainingRecords=[manifest_uri(user, digest) for digest in outcome.remaining_records] or None,
        warnings=outcome.warnings or None,
    )


def _manifests(going: Going) -> Iterator[dict[str, Any]]:
    image = going.image
    yield image.key._asdict() | {
        "tags": image.tags,
        "reason": going.reason,
        "size": going.size,
        "pushedAt": format_instant(image.times.pushed_at),
    }
    for part in going.parts:
        yield part.key._asdict() | {
            "tags": part.tags,
            "reason": "it goes with its image",
            "partOf": image.key.digest,
        }
