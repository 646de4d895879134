"""A copy of the tags that a user's PDS has for their manifests here. Pulls use it, and so does a restored image.

An AppView deletes an image's tags together with its record. So a tag that has left the PDS is only marked as *gone*.
It is dropped when a reading finds that its manifest's record is still there. A tag that has been moved or deleted
here is *hidden*, until its record changes.
"""

from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import aclosing
from typing import Any, NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.clock import format_instant
from hold.base.did import Did, is_key_identity
from hold.base.digest import Digest, digest_from_hex, is_digest
from hold.base.image_names import is_tag
from hold.base.quantities import Instant
from hold.images.pds.connection import TAGS, UserPds
from hold.images.pds.records import has_records
from hold.records.ledger.model import Manifest

MOST_TAGS = 10_000
"""Of one user's tag records, only this many are read."""
IS_CURRENT = """gone = 0 AND hidden = 0 AND EXISTS (
    SELECT 1 FROM manifests m
    WHERE m.digest = pds_tags.digest AND m.user_did = pds_tags.user_did AND m.repository = pds_tags.repository)"""

_ONE = "WHERE user_did = $1 AND repository = $2 AND tag = $3"


class Tag(NamedTuple):
    repository: str
    name: str
    digest: Digest


class CopiedTag(NamedTuple):
    cid: str | None
    gone: bool
    hidden: bool


class Listing(NamedTuple):
    cids: dict[Tag, str]
    is_complete: bool


async def listed_tags(pds: UserPds) -> Listing:
    """A record may have any key, so of two for one tag, the later counts."""
    found: list[tuple[str, str, Tag, str]] = []
    count = 0
    async with aclosing(pds.pages(TAGS)) as pages:
        async for page in pages:
            for record in page:
                if tag := _tag(record.value):
                    written_at = str(record.value.get("updatedAt") or record.value.get("createdAt") or "")
                    found.append((written_at[:40], record.rkey[:512], tag, record.cid))
            if (count := count + len(page)) >= MOST_TAGS:
                break
    latest = {(tag.repository, tag.name): (tag, cid) for *_, tag, cid in sorted(found)}
    return Listing(dict(latest.values()), count < MOST_TAGS)


async def all_tags(sql: Sql, user: Did) -> dict[Tag, CopiedTag]:
    rows = await sql.all(
        "SELECT repository, tag, digest, cid, gone, hidden FROM pds_tags WHERE user_did = $1 ORDER BY 1, 2",
        user,
    )
    return {Tag(*row[:3]): CopiedTag(row[3], bool(row[4]), bool(row[5])) for row in rows}


async def put_tags(tx: Tx, user: Did, tags: Mapping[Tag, CopiedTag]) -> None:
    await tx.run_many(
        """INSERT INTO pds_tags (user_did, repository, tag, digest, cid, gone, hidden)
           VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (user_did, repository, tag)
           DO UPDATE SET digest = $4, cid = $5, gone = $6, hidden = $7""",
        [(user, *tag, copy.cid, int(copy.gone), int(copy.hidden)) for tag, copy in tags.items()],
    )


async def drop_tags(tx: Tx, user: Did, tags: Iterable[Tag]) -> None:
    await tx.run_many(f"DELETE FROM pds_tags {_ONE} AND digest = $4", [(user, *tag) for tag in tags])


async def hide_tags(tx: Tx, user: Did, repository: str, names: Iterable[str]) -> None:
    await tx.run_many(f"UPDATE pds_tags SET hidden = 1 {_ONE}", [(user, repository, name) for name in names])


async def note_own_changes(tx: Tx, user: Did, repository: str, names: Collection[str], now: Instant) -> None:
    """These tags have been written or deleted here, which overrides a push whose tags have not been read yet."""
    if not names or is_key_identity(user) or not await has_records(tx, user):
        return
    if await tx.value("SELECT COUNT(*) FROM own_tag_changes WHERE user_did = $1", user) < MOST_TAGS:
        await tx.run_many(
            """INSERT INTO own_tag_changes (user_did, repository, tag, at) VALUES ($1, $2, $3, $4)
               ON CONFLICT (user_did, repository, tag) DO UPDATE SET at = $4""",
            [(user, repository, name, now) for name in names],
        )


async def own_changes(sql: Sql, user: Did) -> dict[tuple[str, str], Instant]:
    """By repository and tag."""
    rows = await sql.all("SELECT repository, tag, at FROM own_tag_changes WHERE user_did = $1", user)
    return {(repository, tag): at for repository, tag, at in rows}


async def export_tags(snapshot: Sql, user: Did) -> AsyncIterator[dict[str, object]]:
    query = "SELECT repository, tag, digest FROM pds_tags WHERE user_did = $1 ORDER BY 1, 2"
    async for row in snapshot.stream(query, user):
        yield Tag(*row)._asdict()


async def export_own_changes(snapshot: Sql, user: Did) -> AsyncIterator[dict[str, object]]:
    query = "SELECT repository, tag, at FROM own_tag_changes WHERE user_did = $1 ORDER BY 1, 2"
    async for repository, name, at in snapshot.stream(query, user):
        yield {"repository": repository, "name": name, "at": format_instant(at)}


async def tags_read_at(sql: Sql, user: Did) -> Instant | None:
    """When the latest complete reading began."""
    at: Instant | None = await sql.value("SELECT started_at FROM pds_tag_readings WHERE user_did = $1", user)
    return at


async def note_tags_read(tx: Tx, user: Did, started_at: Instant) -> None:
    await tx.run("DELETE FROM own_tag_changes WHERE user_did = $1 AND at < $2", user, started_at)
    await tx.run(
        """INSERT INTO pds_tag_readings (user_did, started_at) VALUES ($1, $2)
           ON CONFLICT (user_did) DO UPDATE SET started_at = $2""",
        user,
        started_at,
    )


async def copied_tags(sql: Sql, user: Did, repository: str, digest: Digest) -> list[str]:
    query = "SELECT tag FROM pds_tags WHERE user_did = $1 AND digest = $2 AND repository = $3 AND hidden = 0"
    return await sql.column(query, user, digest, repository)


async def tagged_in(sql: Sql, manifest: Manifest) -> set[str]:
    """The repositories in which the manifest has a tag, here or in its owner's PDS."""
    query = f"SELECT repository FROM pds_tags WHERE user_did = $1 AND digest = $2 AND {IS_CURRENT}"
    in_the_pds = await sql.column(query, manifest.user, manifest.digest)
    return {name for name, place in manifest.placements.items() if place.tags or name in in_the_pds}


async def tags_in_use(
    sql: Sql, user: Did, repository: str, tags: Collection[str], apart_from: Digest
) -> set[str]:
    """Those of the tags that name another manifest now, here or in the PDS."""
    same = "user_did = $1 AND repository = $2 AND tag = ANY($3) AND digest <> $4"
    query = f"SELECT tag FROM manifest_tags WHERE {same} UNION SELECT tag FROM pds_tags WHERE {same} AND {IS_CURRENT}"
    return set(await sql.column(query, user, repository, list(tags), apart_from))


def _tag(record: Mapping[str, Any]) -> Tag | None:
    """A record names its manifest by AT-URI or, if it is older, by digest."""
    uri = record.get("manifest")
    digest = (
        digest_from_hex(uri.rpartition("/")[2])
        if isinstance(uri, str) and uri
        else str(record.get("manifestDigest"))
    )
    repository, name = record.get("repository"), record.get("tag")
    if isinstance(repository, str) and isinstance(name, str) and is_tag(name) and is_digest(digest):
        return Tag(repository, name, digest)
    return None
