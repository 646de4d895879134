"""A copy of the tags that a user's PDS has for their manifests here, so that a restored image gets them back.

An AppView deletes an image's tags together with its record. So a tag that has left the PDS is only marked as gone.
It is dropped when a reading finds that its manifest's record is still there.
"""

import re
from collections.abc import Collection, Mapping
from contextlib import aclosing
from typing import Any, NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import PREFIX, Digest, is_digest
from hold.images.pds.connection import TAGS, UserPds
from hold.records.ledger.model import Manifest

MOST_TAGS = 10_000
"""Of one user's tag records, only this many are read."""

_TAG = re.compile(r"[a-zA-Z0-9_][a-zA-Z0-9._-]{0,127}")


class Tag(NamedTuple):
    repository: str
    name: str
    digest: Digest


async def copy_tags(db: Database, pds: UserPds, still_in_pds: Collection[Digest] = ()) -> None:
    """`still_in_pds` has manifests whose records are known to exist."""
    user, listed = pds.did, await _listed(pds)
    async with db.snapshot() as sql:
        places = set(
            map(tuple, await sql.all("SELECT repository, digest FROM manifests WHERE user_did = $1", user))
        )
        stored = await all_tags(sql, user)
    current = {tag for tag in listed if (tag.repository, tag.digest) in places}
    written = [tag for tag in current if stored.get(tag) is not False]
    missing = stored.keys() - listed
    dropped = {tag for tag in missing if tag.digest in still_in_pds}
    newly_gone = [tag for tag in missing - dropped if not stored[tag]]
    if not (written or dropped or newly_gone):
        return
    one = "WHERE user_did = $1 AND repository = $2 AND tag = $3 AND digest = $4"
    async with db.write() as tx:
        await tx.run_many(f"DELETE FROM pds_tags {one}", [(user, *tag) for tag in dropped])
        await tx.run_many(f"UPDATE pds_tags SET gone = 1 {one}", [(user, *tag) for tag in newly_gone])
        await tx.run_many(
            """INSERT INTO pds_tags (user_did, repository, tag, digest, gone) VALUES ($1, $2, $3, $4, 0)
               ON CONFLICT (user_did, repository, tag) DO UPDATE SET digest = $4, gone = 0""",
            [(user, *tag) for tag in written],
        )


async def all_tags(sql: Sql, user: Did) -> dict[Tag, bool]:
    """Whether each is gone from the PDS."""
    rows = await sql.all(
        "SELECT repository, tag, digest, gone FROM pds_tags WHERE user_did = $1 ORDER BY 1, 2", user
    )
    return {Tag(*row[:3]): bool(row[3]) for row in rows}


async def copied_tags(sql: Sql, user: Did, repository: str, digest: Digest) -> list[str]:
    query = "SELECT tag FROM pds_tags WHERE user_did = $1 AND digest = $2 AND repository = $3"
    return await sql.column(query, user, digest, repository)


async def tagged_in(sql: Sql, manifest: Manifest) -> set[str]:
    """The repositories in which the manifest has a tag, here or in its owner's PDS."""
    query = "SELECT repository FROM pds_tags WHERE user_did = $1 AND digest = $2 AND gone = 0"
    in_the_pds = await sql.column(query, manifest.user, manifest.digest)
    return {name for name, place in manifest.placements.items() if place.tags or name in in_the_pds}


async def tags_in_use(
    sql: Sql, user: Did, repository: str, tags: Collection[str], apart_from: Digest
) -> set[str]:
    """Those of the tags that name another manifest now, here or in the PDS."""
    same = "user_did = $1 AND repository = $2 AND tag = ANY($3) AND digest <> $4"
    query = (
        f"SELECT tag FROM manifest_tags WHERE {same} UNION SELECT tag FROM pds_tags WHERE {same} AND gone = 0"
    )
    return set(await sql.column(query, user, repository, list(tags), apart_from))


async def _listed(pds: UserPds) -> set[Tag]:
    tags: set[Tag] = set()
    count = 0
    async with aclosing(pds.pages(TAGS)) as pages:
        async for page in pages:
            tags.update(filter(None, (_tag(record.value) for record in page)))
            if (count := count + len(page)) >= MOST_TAGS:
                break
    return tags


def _tag(record: Mapping[str, Any]) -> Tag | None:
    """A record names its manifest by AT-URI or, if it is older, by digest."""
    uri = record.get("manifest")
    digest = (
        PREFIX + uri.rpartition("/")[2] if isinstance(uri, str) and uri else str(record.get("manifestDigest"))
    )
    repository, name = record.get("repository"), record.get("tag")
    if isinstance(repository, str) and isinstance(name, str) and _TAG.fullmatch(name) and is_digest(digest):
        return Tag(repository, name, digest)
    return None
