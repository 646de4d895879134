"""The trash as people see it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.clock import format_instant
from hold.base.did import Did
from hold.base.quantities import NO_BYTES, Duration, Size
from hold.images.pds.records import count_suspects, suspects_of
from hold.records.ledger.model import manifest_uri
from hold.records.removals.entries import Entry, blobs_of, list_entries, parts_of
from hold.records.removals.held_blobs import trash_bytes


class TrashPage(NamedTuple):
    manifests: list[dict[str, Any]]
    cursor: str | None
    size: Size
    """Of the whole trash, without the blobs that live images have too."""
    suspect: int
    """Manifests whose records are absent, and that wait for a confirmation before they come here."""


@dataclass(frozen=True)
class TrashListing:
    db: Database
    grace: Duration

    async def page(
        self, user: Did | None, *, with_deleted: bool, after: int, limit: int, with_parts: bool = True
    ) -> TrashPage:
        """Oldest first, for one user or for everyone. `with_deleted` adds what waits only for its grace to pass.

        Without `with_parts`, the children and referrers that went with an image are left out.
        """
        async with self.db.snapshot() as sql:
            found = await list_entries(
                sql, user, only_trash=not with_deleted, after=after, limit=limit + 1, with_parts=with_parts
            )
            return TrashPage(
                [await self.describe(sql, entry) for entry in found[:limit]],
                str(found[limit - 1].id) if found[limit:] else None,
                await trash_bytes(sql, user),
                len(await suspects_of(sql, user)) if user else await count_suspects(sql),
            )

    async def describe(self, sql: Sql, entry: Entry) -> dict[str, Any]:
        """As `io.atcr.hold.listTrash#manifest`."""
        why = entry.why
        ends = (why.removed_at + self.grace, *filter(None, (why.trash_until, why.taken_down_until)))
        return {
            "manifest": manifest_uri(entry.user, entry.digest),
            "userDid": entry.user,
            "digest": entry.digest,
            "repository": entry.repository,
            "tags": sorted(entry.content["tags"]),
            "reason": why.reason,
            "size": sum(
                (await blobs_of(sql, [each.id for each in (entry, *await parts_of(sql, entry))])).values(),
                NO_BYTES,
            ),
            "removedAt": format_instant(why.removed_at),
            "expiresAt": format_instant(max(ends)),
            **({"pushedAt": format_instant(entry.content["times"][0])} if "times" in entry.content else {}),
            **({"partOf": why.part_of} if why.part_of else {}),
        }
