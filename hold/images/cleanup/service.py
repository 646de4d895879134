"""Previewing and running a clean-up. What a rule removes goes to the trash."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial

import structlog

from hold.backends.db.base import Database, Sql
from hold.backends.scheduler import logging_faults
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import BadRequest, Unavailable
from hold.base.quantities import NO_BYTES, Size
from hold.base.units import format_duration, format_size
from hold.images.cleanup.choice import Choice, Criteria, choose_by_name, choose_by_policies
from hold.images.cleanup.messages import (
    Cause,
    about_changes,
    about_exemptions,
    about_immutable_tags,
    removal_alert,
)
from hold.images.cleanup.policy import Policy
from hold.images.cleanup.removal import ChosenRemoval, Outcome, fingerprint_of
from hold.images.cleanup.rules import RetentionRules, UserRules
from hold.images.graph.model import ImageGraph, Key
from hold.images.graph.reader import GraphReader
from hold.images.manifests.immutable_tags import ImmutableTags, immutable_tags_of
from hold.images.manifests.remover import ManifestRemover
from hold.images.manifests.tags import no_manifest
from hold.images.pds.connection import PdsError
from hold.images.pds.records import has_direct_manifests_with_records, has_records
from hold.images.pull_times import PullTimes
from hold.images.tag_copies import TagCopier, TagReading
from hold.images.trash.service import Trash
from hold.policy.alerts.service import Alerts
from hold.records.crew.access import Actor
from hold.records.ledger.repository_blobs import Place
from hold.records.ownership.service import StorageOwnership
from hold.records.pds.writer import Repo
from hold.records.removals.entries import Why
from hold.records.removals.takedowns import taken_down_manifests
from hold.settings.model import GcSettings

log = structlog.get_logger()


@dataclass
class RetentionTotals:
    """Since this process started."""

    images: int = 0
    freed: Size = NO_BYTES


@dataclass(frozen=True)
class Cleanup:
    db: Database
    clock: Clock
    repo: Repo
    rules: RetentionRules
    graphs: GraphReader
    pull_times: PullTimes
    tag_copier: TagCopier
    remover: ManifestRemover
    trash: Trash
    alerts: Alerts
    ownership: StorageOwnership
    settings: GcSettings
    totals: RetentionTotals = field(default_factory=RetentionTotals)

    async def run_everyones_policies(self) -> None:
        """For the schedule. A database that has not been adopted may be an old copy, which lacks the latest pulls."""
        with logging_faults("running retention policies"):
            users = await self.rules.users()
            for user in users if users and (await self.ownership.look()).may_delete else ():
                with logging_faults("running a user's retention policies"):
                    await self._run_on_schedule(user)

    async def run_policies(
        self, actor: Actor, user: Did, *, dry_run: bool, previewed: str | None = None
    ) -> Outcome:
        """Given the fingerprint of what was `previewed`, it removes exactly that, or else nothing."""
        _require_right(actor, user)
        rules = await self.rules.of_user(self.db, user)
        return await self._by_rules(
            actor.did, user, rules, rules.in_force, dry_run=dry_run, previewed=previewed
        )

    async def preview_with(self, actor: Actor, user: Did, policy: Policy) -> Outcome:
        """What a run would remove if this policy were saved."""
        _require_right(actor, user)
        rules = (await self.rules.of_user(self.db, user)).with_policy(policy)
        return await self._by_rules(actor.did, user, rules, rules.in_force, dry_run=True)

    async def run_once(
        self,
        actor: Actor,
        user: Did,
        policies: Sequence[Policy],
        *,
        dry_run: bool,
        previewed: str | None = None,
    ) -> Outcome:
        """These policies alone decide. The saved ones have no say, though immutable tags do."""
        _require_right(actor, user)
        return await self._by_rules(
            actor.did,
            user,
            await self.rules.of_user(self.db, user),
            policies,
            dry_run=dry_run,
            previewed=previewed,
            is_one_off=True,
        )

    async def delete_named(
        self, actor: Actor, user: Did, named: Collection[Key], whole: Collection[str] = (), *, dry_run: bool
    ) -> Outcome:
        """Delete these manifests by name, and everything in the repositories that are given as `whole`."""
        _require_right(actor, user)

        def choose(graph: ImageGraph) -> Choice:
            return choose_by_name(graph, {*named, *(key for key in graph.nodes if key.repository in whole)})

        await self.tag_copier.refresh(user)
        choice = await self.graphs.ask(user, choose)
        for repository, digest in choice.absent:
            raise no_manifest(Place(user, repository), digest)
        warnings = about_immutable_tags(choice, await immutable_tags_of(self.db, user))
        if dry_run:
            return Outcome(list(choice.images), choice.freed, warnings, choice.kept_by)
        outcome, why = Outcome(warnings=warnings, kept_by=choice.kept_by), Why("deleted", self.clock.now())
        await ChosenRemoval(self.remover, actor.did, user, choice, why, outcome).carry_out(
            self.repo, self.pull_times
        )
        outcome.warnings += about_changes(choice, outcome)
        return outcome

    async def _run_on_schedule(self, user: Did) -> None:
        try:
            rules = await self.rules.of_user(self.db, user)
        except BadRequest as error:
            log.error("a user's retention policies were not run", user=user, cause=error.message)
            return
        outcome = await self._by_rules(None, user, rules, rules.in_force, dry_run=False)
        if outcome.images:
            log.info("retention removed images", user=user, images=len(outcome.images), freed=outcome.freed)

    async def _by_rules(
        self,
        actor: Did | None,
        user: Did,
        rules: UserRules,
        policies: Sequence[Policy],
        *,
        dry_run: bool,
        previewed: str | None = None,
        is_one_off: bool = False,
    ) -> Outcome:
        if not policies:
            return Outcome()
        reading, problem = await self._read_pds_tags(user, policies)
        now, taken_down = self.clock.now(), await taken_down_manifests(self.db, user)
        criteria = Criteria(
            policies, ImmutableTags(rules.immutable), now, self.settings.grace, reading, taken_down
        )
        choice = await self.graphs.ask(user, partial(choose_by_policies, criteria=criteria))
        if previewed not in (None, fingerprint_of(choice.images)):
            raise outdated_preview()
        warnings = about_exemptions(choice, self.settings.grace, problem)
        if bound := await self.trash.bound_passed_by(user, choice.freed):
            warnings.append(
                f"the trash holds at most {format_size(bound)}, so the oldest images that do not fit in it can be "
                f"restored for only {format_duration(self.settings.grace)}"
            )
        if dry_run:
            return Outcome(
                list(choice.images), choice.freed, warnings, leaves_appview_images="appview" in choice.exempt
            )

        async def rules_are_the_same(sql: Sql) -> bool:
            return await self.rules.of_user(sql, user) == rules

        outcome, why = Outcome(warnings=warnings), Why("retention", now, now + self.settings.trash)
        removal = ChosenRemoval(self.remover, actor, user, choice, why, outcome)
        try:
            is_finished = await removal.carry_out(self.repo, self.pull_times, rules_are_the_same)
        finally:
            if outcome.images:
                cause: Cause = "admin" if is_one_off else "own-policy" if rules.own else "tier-policy"
                await self._after_removal(user, outcome, why, None if is_one_off and actor == user else cause)
        stopped = ["the run stopped early, because a policy or the immutable tags were changed meanwhile"]
        outcome.warnings += about_changes(choice, outcome) if is_finished else stopped
        return outcome

    async def _read_pds_tags(
        self, user: Did, policies: Sequence[Policy]
    ) -> tuple[TagReading | None, str | None]:
        """A complete reading, or else why there is none."""
        if any(policy.include_appview for policy in policies):
            is_needed = await has_records(self.db, user)
        else:
            is_needed = await has_direct_manifests_with_records(self.db, user)
        try:
            return (await self.tag_copier.read_completely(user) if is_needed else None), None
        except (PdsError, Unavailable) as error:
            return None, str(error)

    async def _after_removal(self, user: Did, outcome: Outcome, why: Why, cause: Cause | None) -> None:
        """With no `cause`, the user has just asked for it, and needs no alert."""
        self.totals.images += len(outcome.images)
        self.totals.freed += outcome.freed
        given_up = await self.trash.trim(user)
        if cause:
            async with self.db.write() as tx:
                await self.alerts.to_user(tx, user, removal_alert(user, outcome, why, cause, given_up))


def _require_right(actor: Actor, user: Did) -> None:
    if actor.did != user:
        actor.require_admin()


def outdated_preview() -> BadRequest:
    return BadRequest(
        "PreviewOutdated",
        "your images have changed since that preview, so nothing was done: look at this new one",
    )
