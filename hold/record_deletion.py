"""An admin's deletion of a record by its key, through the rules of the service that owns it."""

from dataclasses import dataclass
from typing import Any

from hold.audit import audit
from hold.crew import captain, members
from hold.crew.access import Actor
from hold.crew.service import Crew
from hold.errors import BadRequest, Forbidden
from hold.ledger.model import LAYERS, MANIFESTS, parse_manifest_uri
from hold.manifests import stats
from hold.manifests.remover import Remover
from hold.pds.head import Head
from hold.pds.records import get_record
from hold.pds.writer import Change, Repo
from hold.repo.cid import format_cid


@dataclass(frozen=True)
class RecordDeletion:
    repo: Repo
    crew: Crew
    remover: Remover

    async def delete(
        self, actor: Actor, collection: str, rkey: str, *, swap_record: str | None, swap_commit: str | None
    ) -> Head | None:
        """Returns the new head, or None if there was no such record."""
        async with self.repo.write() as change:
            record = await get_record(change.tx, collection, rkey)
            if swap_commit not in (None, format_cid(change.head.cid)):
                raise BadRequest("InvalidSwap", f"the latest commit is {format_cid(change.head.cid)}")
            if swap_record not in (None, record and format_cid(record.cid)):
                raise BadRequest("InvalidSwap", "the record is not the one that swapRecord names")
            if record is None:
                return None
            await self._delete(change, actor, collection, rkey, record.value)
            await audit(change.tx, change.now, actor.did, "record.deleted", None, path=record.path)
        return change.head

    async def _delete(self, change: Change, actor: Actor, collection: str, rkey: str, record: Any) -> None:
        if collection == captain.COLLECTION:
            raise Forbidden("Forbidden", "the captain record follows the settings and cannot be deleted")
        if collection == members.COLLECTION:
            await self.crew.remove_within(change, actor, record["member"])
        elif collection == stats.COLLECTION:
            await stats.delete_counts(change, str(record.get("ownerDid")), rkey)
        elif collection == LAYERS:
            await self.remover.remove_layer_within(
                change, *parse_manifest_uri(str(record.get("manifest"))), rkey
            )
        elif collection == MANIFESTS:
            user, digest = parse_manifest_uri(record["manifest"])
            removal = await self.remover.remove_within(change, user, digest, record["repository"])
            if removal.kept_by:
                raise BadRequest("RecordInUse", f"the index {removal.kept_by[0]} still names this manifest")
        else:
            change.delete(collection, rkey)
