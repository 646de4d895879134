"""Carrying out a choice, a few images in each transaction, while pushes and pulls go on.

Each image is looked at again in the transaction that removes it. If it has changed since it was chosen, it stays.
"""

import hashlib
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from hold.backends.db.base import Sql
from hold.base.did import Did, is_key_identity
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Size
from hold.images.cleanup.choice import Choice, Going
from hold.images.graph.model import Key, Node, reach
from hold.images.manifests.remover import ManifestRemover, RecordCids, Removal
from hold.images.manifests.tags import referrers_of, tags_of
from hold.images.manifests.times import times_of
from hold.images.pull_times import PullTimes
from hold.records.audit import audit
from hold.records.ledger.queries import parents_of
from hold.records.ledger.repository_blobs import Place
from hold.records.pds.writer import Change, Repo
from hold.records.removals.entries import Why

_MANIFESTS_AT_ONCE = 12


@dataclass
class Outcome:
    """What went or, in a preview, would go."""

    images: list[Going] = field(default_factory=list)
    freed: Size = NO_BYTES
    warnings: list[str] = field(default_factory=list)
    kept_by: Mapping[Key, Digest] = field(default_factory=dict)
    remaining_records: list[Digest] = field(default_factory=list)
    """The images whose records stay, or may stay, in their owner's PDS."""
    leaves_appview_images: bool = False

    @property
    def manifests(self) -> int:
        return sum(1 + len(going.parts) for going in self.images)


def fingerprint_of(images: Sequence[Going]) -> str:
    """It is the same for two choices only if the same manifests go, with the same tags."""
    nodes = sorted((node.key, node.tags) for going in images for node in (going.image, *going.parts))
    return hashlib.sha256(repr(nodes).encode()).hexdigest()


class ChosenRemoval:
    """One use of it removes one choice. `outcome` is right even if `carry_out` fails halfway."""

    def __init__(
        self,
        remover: ManifestRemover,
        actor: Did | None,
        user: Did,
        choice: Choice,
        why: Why,
        outcome: Outcome,
    ) -> None:
        self._remover = remover
        self._actor = actor
        self._user = user
        self._choice = choice
        self._why = why
        self._outcome = outcome
        self._nodes = {node.key: node for going in choice.images for node in (going.image, *going.parts)}
        self._spared: set[Key] = set()
        self._removed: set[Key] = set()
        self._cids: RecordCids = {}

    async def carry_out(
        self, repo: Repo, pull_times: PullTimes, may_go_on: Callable[[Sql], Awaitable[bool]] | None = None
    ) -> bool:
        """Returns False if `may_go_on` stopped it."""
        with_records_first = sorted(self._nodes.values(), key=lambda node: node.has_record, reverse=True)
        self._cids = await self._remover.look_up_each(
            self._user, [node.key.digest for node in with_records_first]
        )
        for batch in _batches(self._choice.images):
            await pull_times.save_if_possible()
            removal = Removal()
            async with repo.write() as change:
                if may_go_on and not await may_go_on(change.tx):
                    return False
                gone = [done for going in batch if (done := await self._remove(change, going, removal))]
            self._outcome.images += gone
            self._outcome.freed += removal.freed
            self._outcome.remaining_records += [
                each.image.key.digest for each in gone if self._has_record(each.image)
            ]
        return True

    async def _remove(self, change: Change, going: Going, removal: Removal) -> Going | None:
        image = going.image.key
        await self._spare_what_has_changed(change.tx, going)
        if image in self._spared or not await self._remove_one(change, image, None, removal):
            reach([image], self._needs, self._spared)
            return None
        waiting, gone = [part for part in going.parts if part.key not in self._spared], set[Node]()
        # A child can go only after all its indexes, so this may take several rounds.
        while went := [
            part for part in waiting if await self._remove_one(change, part.key, image.digest, removal)
        ]:
            gone.update(went)
            waiting = [part for part in waiting if part not in gone]
        await self._audit(change, going)
        return going._replace(parts=[part for part in going.parts if part in gone])

    async def _remove_one(self, change: Change, key: Key, part_of: Digest | None, removal: Removal) -> bool:
        why, cid = self._why._replace(part_of=part_of), self._cids.get(key.digest)
        if went := await self._remover.remove_from(change, self._place(key), key.digest, why, cid, removal):
            self._removed.add(key)
        return went

    async def _spare_what_has_changed(self, sql: Sql, going: Going) -> None:
        image, is_by_rule = going.image.key, self._why.reason == "retention"
        own = {image, *(part.key for part in going.parts)}
        for key in reach([image], self._needs):
            node, place = self._nodes[key], self._place(key)
            if (times := await times_of(sql, place, key.digest)) is None:
                continue
            has_new_tag = not set(await tags_of(sql, place, key.digest)) <= set(node.tags)
            is_used = has_new_tag or times[:2] != node.times[:2]
            if is_by_rule and (is_used or (key in own and await self._has_new_referrer(sql, key))):
                reach([image], self._needs, self._spared)
            elif (has_new_tag and key != image) or (key in own and await self._has_new_index(sql, key)):
                reach([key], self._needs, self._spared)

    async def _has_new_index(self, sql: Sql, key: Key) -> bool:
        indexes = [Key(name, digest) for digest, name in await parents_of(sql, self._user, key.digest)]
        return any(
            index not in self._nodes or index in self._removed
            for index in indexes
            if index.repository == key.repository
        )

    async def _has_new_referrer(self, sql: Sql, key: Key) -> bool:
        referrers = await referrers_of(sql, self._place(key), key.digest)
        return any(Key(key.repository, digest) not in self._choice.seen for digest in referrers)

    async def _audit(self, change: Change, going: Going) -> None:
        """Users' own deletions by name are not audited."""
        detail = going.image.key._asdict()
        if self._why.reason == "retention":
            detail |= {"tags": list(going.image.tags), "reason": going.reason}
            await audit(change.tx, change.now, self._actor, "retention.removed", self._user, **detail)
        elif self._actor != self._user:
            await audit(change.tx, change.now, self._actor, "manifest.deleted", self._user, **detail)

    def _has_record(self, node: Node) -> bool:
        return bool(self._cids.get(node.key.digest, not (node.direct or is_key_identity(self._user))))

    def _needs(self, key: Key) -> Sequence[Key]:
        return self._choice.needs.get(key, ())

    def _place(self, key: Key) -> Place:
        return Place(self._user, key.repository)


def _batches(images: Sequence[Going]) -> Iterator[list[Going]]:
    batch: list[Going] = []
    size = 0
    for going in images:
        batch.append(going)
        if (size := size + 1 + len(going.parts)) >= _MANIFESTS_AT_ONCE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
