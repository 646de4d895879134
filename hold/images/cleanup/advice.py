"""Telling a user who is over their quota how much removing their untagged images would free."""

from typing import NamedTuple

from hold.backends.db.base import Database
from hold.backends.lookups import Lookups
from hold.base.clock import SECOND, Clock
from hold.base.did import Did
from hold.base.errors import HoldError
from hold.base.quantities import Duration, Size
from hold.base.text import counted
from hold.base.units import format_size
from hold.images.cleanup.choice import Criteria, choose_by_policies
from hold.images.cleanup.policy import UNTAGGED
from hold.images.graph.model import ImageGraph
from hold.images.graph.reader import GraphReader
from hold.images.manifests.immutable_tags import immutable_tags_of
from hold.images.manifests.stats import pushes_of
from hold.images.pds.tags import tags_read_at
from hold.images.tag_copies import TagReading
from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.resources import MANIFESTS, REPOSITORY_STORAGE, STORAGE
from hold.records.ledger.totals import read_usage


class Untagged(NamedTuple):
    images: int
    freed: Size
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
        user = error.user
        version = (await read_usage(self._db, user), await pushes_of(self._db, user))
        found = await self.lookups.answer(user, lambda: self._untagged(user), version=version)
        if isinstance(found, HoldError):
            error.advise(
                "`hold rm --untagged --dry-run` shows what removing your untagged images would free."
            )
        elif found.images:
            command = "hold rm --untagged" + " --include-appview" * found.with_appview
            amount = f"{counted(found.images, 'untagged image')} would free {format_size(found.freed)}"
            error.advise(f"Removing {amount}: run `{command}`.", untaggedBytes=found.freed)
        else:
            error.advise("Removing untagged images would free nothing.", untaggedBytes=0)

    async def _untagged(self, user: Did) -> Untagged:
        """A refusal cannot wait for a PDS, so the tags of AppView images are taken as they were last seen."""
        immutable, read_at = await immutable_tags_of(self._db, user), await tags_read_at(self._db, user)
        now, reading = self._clock.now(), None if read_at is None else TagReading(read_at)

        def work_out(graph: ImageGraph, with_appview: bool) -> Untagged:
            policy = UNTAGGED.with_appview(with_appview)
            choice = choose_by_policies(graph, Criteria([policy], immutable, now, self._grace, reading))
            return Untagged(len(choice.images), choice.freed, with_appview)

        def most(graph: ImageGraph) -> Untagged:
            options = [False] if read_at is None else [False, True]
            return max(
                (work_out(graph, each) for each in options), key=lambda each: (each.freed, each.images)
            )

        return await self._graphs.ask(user, most)
