"""A user's own retention policies and immutable tags. A policy is saved only from its preview."""

from typing import Any

from aiohttp import web

from hold.backends.db.base import Database
from hold.backends.scheduler import Scheduler
from hold.base.clock import SECOND
from hold.base.errors import BadRequest
from hold.base.globs import check_glob, check_tag_glob
from hold.base.text import counted, without_none
from hold.base.units import format_size, parse_duration
from hold.images.cleanup.policy import UNTAGGED, Policy
from hold.images.cleanup.removal import Outcome, fingerprint_of
from hold.images.cleanup.rules import RetentionRules
from hold.images.cleanup.service import Cleanup, outdated_preview
from hold.server.console.forms import Form, Invalid, parse_count
from hold.server.console.pages import Pages, signed_in
from hold.server.console.rendering import link
from hold.server.console.visit import PAGE_SIZE, Visit
from hold.server.console.wording import duration

pages = Pages()

_FIELDS = ("repositories", "keepLast", "keepTags", "keepWithinSeconds", "appview")


@pages("/account/retention", signed_in)
async def retention(visit: Visit, db: Database, rules: RetentionRules, scheduler: Scheduler) -> web.Response:
    return visit.show(
        "account/retention.html",
        rules=await rules.of_user(db, visit.actor.did),
        next_run=await scheduler.due_at("gc"),
        initial={"repositories": "*"}
        | {name: visit.query.raw(name) for name in _FIELDS if visit.query.raw(name)},
        fields_of=_fields_of,
    )


@retention.action("preview")
async def check_policy(visit: Visit) -> web.Response:
    return visit.done(to=link(preview.path, **_fields_of(_policy(visit.form))))


@retention.action("delete")
async def delete_policy(visit: Visit, rules: RetentionRules) -> web.Response:
    glob = visit.form.raw("repositories")
    visit.confirm(
        f"Delete the policy for {glob}?",
        "Its repositories then follow your other policies, which may keep less. "
        "With no policy of your own, your tier's default policy applies, if it has one.",
        "Delete policy",
    )
    await rules.delete(visit.actor, visit.actor.did, glob)
    return visit.done(f"Deleted the policy for {glob}.", to=retention.path)


@retention.action("protect")
async def protect(visit: Visit, db: Database, rules: RetentionRules) -> web.Response:
    form, user = visit.form, visit.actor.did
    glob, added = form.required("repositories"), form.parsed("tags", _tag_globs)
    if not added:
        form.errors.setdefault("tags", "give a tag, or a glob such as v*")
    form.parsed("repositories", check_glob)
    tags = list(dict.fromkeys([*(await rules.of_user(db, user)).immutable.get(glob, ()), *(added or ())]))
    form.check("putImmutableTags", repositories=glob, tags=tags)
    await rules.protect(visit.actor, user, glob, tags)
    unmatched = await _unmatched(visit, rules, glob)
    return visit.done(
        f"Saved, but it protects nothing. {unmatched}" if unmatched else "These tags are now immutable.",
        to=retention.path,
    )


@retention.action("unprotect")
async def unprotect(visit: Visit, rules: RetentionRules) -> web.Response:
    visit.confirm(
        "Stop protecting these tags?",
        "A push can then move them, and a policy can remove their images.",
        "Unprotect",
    )
    await rules.protect(visit.actor, visit.actor.did, visit.form.raw("repositories"), [])
    return visit.done("These tags are no longer immutable.", to=retention.path)


@pages("/account/retention/preview", signed_in)
async def preview(visit: Visit, db: Database, cleanup: Cleanup, rules: RetentionRules) -> web.Response:
    """Of the policy in the address, of removing untagged images once, or else of the saved policies."""
    actor, draft = visit.actor, _draft(visit)
    outcome = (
        await cleanup.preview_with(actor, actor.did, draft) if draft else await _run(visit, cleanup, None)
    )
    images = outcome.images[::-1]
    return visit.show(
        "account/preview.html",
        outcome=outcome,
        listing=visit.listing_at_offset(images[visit.offset :][:PAGE_SIZE], len(images)),
        fingerprint=fingerprint_of(outcome.images),
        unmatched=draft and await _unmatched(visit, rules, draft.repositories),
        draft=draft,
        edit=draft and link(retention.path, **_fields_of(draft)),
        rules=await rules.of_user(db, actor.did),
    )


@preview.action("save")
async def save(visit: Visit, rules: RetentionRules) -> web.Response:
    await rules.put(visit.actor, visit.actor.did, _policy_in_the_address(visit))
    return visit.done("Saved the policy. It has removed nothing yet.", to=retention.path)


@preview.action("run")
async def run(visit: Visit, cleanup: Cleanup, rules: RetentionRules) -> web.Response:
    previewed = visit.form.raw("previewed")
    if draft := _draft(visit):
        if (
            fingerprint_of((await cleanup.preview_with(visit.actor, visit.actor.did, draft)).images)
            != previewed
        ):
            raise outdated_preview()
        await rules.put(visit.actor, visit.actor.did, draft)
    done = await _run(visit, cleanup, previewed)
    news = f"Moved {counted(len(done.images), 'image')} to the trash, and freed {format_size(done.freed)}."
    return visit.done("Saved the policy. " * bool(draft) + news, to=retention.path)


async def _run(visit: Visit, cleanup: Cleanup, previewed: str | None) -> Outcome:
    """With nothing `previewed`, this is the preview."""
    actor, dry_run = visit.actor, previewed is None
    if visit.query.raw("untagged") and not _draft(visit):
        policy = UNTAGGED.with_appview(bool(visit.query.raw("appview")))
        return await cleanup.run_once(actor, actor.did, [policy], dry_run=dry_run, previewed=previewed)
    return await cleanup.run_policies(actor, actor.did, dry_run=dry_run, previewed=previewed)


async def _unmatched(visit: Visit, rules: RetentionRules, glob: str) -> str | None:
    if glob == "*" or await rules.matches_a_repository(visit.actor.did, glob):
        return None
    return f"No repository of yours matches {glob} yet. Write its name without the host and your own name."


def _draft(visit: Visit) -> Policy | None:
    return _policy_in_the_address(visit) if "repositories" in visit.query.values else None


def _policy_in_the_address(visit: Visit) -> Policy:
    try:
        return _policy(visit.query)
    except Invalid:
        raise BadRequest(
            "InvalidPolicy", "this address has no valid policy: fill in the form again"
        ) from None


def _policy(form: Form) -> Policy:
    form.parsed("repositories", check_glob)
    fields = without_none(
        repositories=form.required("repositories"),
        keepLast=form.parsed("keepLast", parse_count),
        keepTags=form.parsed("keepTags", _tag_globs),
        keepWithinSeconds=form.parsed("keepWithinSeconds", lambda text: parse_duration(text) // SECOND),
        includeAppView=bool(form.raw("appview")),
    )
    form.check("putRetentionPolicy", **fields)
    return Policy.parse(fields)


def _fields_of(policy: Policy) -> dict[str, Any]:
    """The policy as its form has it."""
    return {
        "repositories": policy.repositories,
        "keepLast": policy.keep_last,
        "keepTags": " ".join(policy.keep_tags) or None,
        "keepWithinSeconds": policy.keep_within and duration(policy.keep_within),
        "appview": "yes" if policy.include_appview else None,
    }


def _tag_globs(text: str) -> list[str]:
    return list(map(check_tag_glob, text.replace(",", " ").split()))
