"""Having every replica save its counts of downloads and pulls, before they are shown or erased."""

import asyncio
from dataclasses import dataclass

from hold.backends.batches import Batches
from hold.backends.db.base import Database
from hold.backends.save_requests import PATIENCE_SECONDS, ask_replicas
from hold.policy.replicas import Replicas, count_running


@dataclass(frozen=True)
class LatestCounts:
    db: Database
    batches: Batches
    replicas: Replicas

    async def save(self) -> None:
        """If the writer or a replica does not answer in time, the caller goes on with what is stored."""
        if await self.replicas.lists_others():
            await asyncio.gather(
                self.batches.save_within(PATIENCE_SECONDS),
                ask_replicas(self.db, lambda tx: count_running(self.db, tx)),
            )
        else:
            await self.batches.save_within(PATIENCE_SECONDS)
