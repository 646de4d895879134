"""Telling a user who is over their quota how much removing their untagged images would free."""

from dataclasses import replace
from typing import NamedTuple

from hold.backends.db.base import Database
from hold.backends.lookups import Lookups
from hold.base.clock import SECOND, Clock
from hold.base.did import Did
from hold.base.errors import HoldError
from hold.base.quantities import NO_BYTES, Duration, Size
from hold.base.text import counted
from hold.base.units import format_duration, format_size
from hold.images.cleanup.choice import Criteria, choose_by_policies
from hold.images.cleanup.policy import UNTAGGED
from hold.images.graph.model import ImageGraph
from hold.images.graph.reader import GraphReader
from hold.images.manifests.immutable_tags import immutable_tags_of
from hold.images.manifests.stats import pushes_of
from hold.images.pds.tags import tags_read_at
from hold.images.tag_copies import TagReading
from hold.policy.quota.budget import Budget, QuotaExceeded
from hold.policy.quota.pools import shared_bytes
from hold.policy.quota.resources import MANIFESTS, REPOSITORY_STORAGE, STORAGE
from hold.records.ledger.totals import read_usage
from hold.records.removals.takedowns import taken_down_manifests


class Untagged(NamedTuple):
    images: int
    freed: Size
    """Under the limit that refused, which may be a pool's or a repository's."""
    waiting: Size
    with_appview: bool


class CleanupAdvice:
    def __init__(self, db: Database, clock: Clock, graphs: GraphReader, grace: Duration) -> None:
        self.lookups: Lookups[Untagged] = Lookups(clock, 10 * SECOND)
        self._db = db
        self._clock = clock
        self._graphs = graphs
        self._grace = grace

    async def add_to(self, error: HoldError) -> None:
        """Call it outside any transaction, before a refusal is sent. It waits 2 seconds at most for the figure."""
        if not isinstance(error, QuotaExceeded) or error.resource not in (
            STORAGE,
            REPOSITORY_STORAGE,
            MANIFESTS,
        ):
            return
        user, budget = error.user, error.budget
        found = await self.lookups.answer(
            repr((user, budget.pool, budget.repository)),
            lambda: self._untagged(user, budget),
            version=(await read_usage(self._db, user), await pushes_of(self._db, user)),
        )
        if isinstance(found, HoldError):
            error.advise(
                "`hold rm --untagged --dry-run` shows what removing your untagged images would free."
            )
        else:
            error.advise(self._in_words(found, budget), untaggedBytes=found.freed)

    def _in_words(self, found: Untagged, budget: Budget) -> str:
        where = " in this pool" if budget.pool else " in this repository" if budget.repository else ""
        advice = f"Removing untagged images would free nothing{where}."
        if found.freed or (found.images and budget.resource == MANIFESTS):
            command = "hold rm --untagged" + " --include-appview" * found.with_appview
            freed = "up to " * found.with_appview + format_size(
                found.freed
            )  # A fresh reading may find more tags.
            amount = f"{counted(found.images, 'untagged image')} would free {freed}"
            advice = f"Removing {amount}{where}: run `{command}`."
        if found.waiting:
            advice += (
                f" You also have {format_size(found.waiting)} in manifests that were pushed without a tag in the last "
                f"{format_duration(self._grace)}. If no index is on the way, delete those by digest."
            )
        return advice

    async def _untagged(self, user: Did, budget: Budget) -> Untagged:
        """A refusal cannot wait for a PDS, so the tags of AppView images are taken as they were last seen."""
        read_at = await tags_read_at(self._db, user)
        criteria = Criteria(
            (),
            await immutable_tags_of(self._db, user),
            self._clock.now(),
            self._grace,
            None if read_at is None else TagReading(read_at),
            await taken_down_manifests(self._db, user),
        )

        def work_out(graph: ImageGraph, with_appview: bool) -> tuple[Untagged, dict[int, Size]]:
            choice = choose_by_policies(
                graph, replace(criteria, policies=[UNTAGGED.with_appview(with_appview)])
            )
            layers = graph.layers_lost_with(choice.keys, budget.repository or None)
            return Untagged(
                len(choice.images), sum(layers.values(), NO_BYTES), choice.waiting, with_appview
            ), layers

        def most(graph: ImageGraph) -> tuple[Untagged, dict[int, Size]]:
            options = [False] if read_at is None else [False, True]
            return max(
                (work_out(graph, each) for each in options), key=lambda each: (each[0].freed, each[0].images)
            )

        found, layers = await self._graphs.ask(user, most)
        if budget.pool is None:
            return found
        async with self._db.snapshot() as sql:
            return found._replace(freed=found.freed - await shared_bytes(sql, budget.pool, user, layers))
