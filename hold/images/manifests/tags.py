"""Tags and referrers, whichever way they were written: here, or in the owner's PDS.

A tag is never current in both places with two meanings. Writing it here hides the copy of its PDS record, and a change
to that record removes it here.
"""

from collections.abc import Iterable
from typing import Any

from hold.backends.db.base import Sql
from hold.base.clock import format_instant
from hold.base.digest import PREFIXES, Digest, parse_digest
from hold.base.errors import BadRequest, NotFound
from hold.base.image_names import referrer_tag
from hold.images.manifests.edits import without_tag
from hold.images.manifests.times import note_lost_tags, times_of
from hold.images.pds.tags import IS_CURRENT
from hold.records.ledger import queries
from hold.records.ledger.index import load_manifest
from hold.records.ledger.repository_blobs import Place
from hold.records.ledger.service import Ledger
from hold.records.ledger.totals import make_plan
from hold.records.pds.writer import Change

_HERE = "user_did = $1 AND repository = $2"


def _tags(condition: str) -> str:
    return f"""SELECT tag, digest FROM manifest_tags WHERE {_HERE} AND {condition}
        UNION SELECT tag, digest FROM pds_tags WHERE {_HERE} AND {condition} AND {IS_CURRENT}"""


async def resolve(sql: Sql, place: Place, reference: str) -> Digest | None:
    """The live manifest that a digest or a tag names in a repository."""
    if reference.startswith(PREFIXES):
        query = f"SELECT 1, digest FROM manifests WHERE {_HERE} AND digest = $3"
        row = await sql.one(query, *place, parse_digest(reference))
    else:
        row = await sql.one(_tags("tag = $3"), *place, reference)
    return row[1] if row else None


async def absent_from(sql: Sql, place: Place, digests: Iterable[Digest]) -> set[Digest]:
    return {digest for digest in digests if not await resolve(sql, place, digest)}


async def tags_after(sql: Sql, place: Place, after: str, limit: int) -> list[str]:
    return await sql.column(f"{_tags('tag > $3')} ORDER BY 1 LIMIT $4", *place, after, limit)


async def tags_of(sql: Sql, place: Place, digest: Digest) -> list[str]:
    return sorted(await sql.column(_tags("digest = $3"), *place, digest))


async def with_subject(sql: Sql, place: Place, subject: Digest) -> list[Digest]:
    # The repository is compared in a way that keeps SQLite from reading all of its manifests.
    query = "SELECT digest FROM manifests WHERE user_did = $1 AND repository || '' = $2 AND subject = $3"
    return await sql.column(query, *place, subject)


async def referrers_of(sql: Sql, place: Place, digest: Digest) -> list[Digest]:
    """The manifests that refer to this one, by their subject or by a tag."""
    prefix = referrer_tag(digest)
    by_tag = {row[1] for row in await sql.all(_tags("tag >= $3 AND tag < $4"), *place, prefix, prefix + "~")}
    return sorted(by_tag.union(await with_subject(sql, place, digest)) - {digest})


async def describe_all(sql: Sql, place: Place, digests: Iterable[Digest]) -> list[dict[str, Any]]:
    """As `io.atcr.hold.defs#manifest`."""
    described = []
    for digest in digests:
        fields = await queries.describe_manifest(
            sql, await load_manifest(sql, place.owner, digest), place.repository
        )
        referrers, times = await referrers_of(sql, place, digest), await times_of(sql, place, digest)
        described.append(
            fields
            | {"tags": await tags_of(sql, place, digest)}
            | ({"pushedAt": format_instant(times.pushed_at)} if times else {})
            | ({"referrers": referrers} if referrers else {})
        )
    return described


async def remove_own_tag(
    ledger: Ledger, change: Change, place: Place, tag: str, unless: Digest | None = None
) -> None:
    """Take a tag that was written here from its manifest, `unless` that is the one given."""
    holder = await queries.tagged_digest(change.tx, *place, tag)
    if holder and holder != unless:
        tagged = await load_manifest(change.tx, place.owner, holder)
        await ledger.apply(
            change, await make_plan(change.tx, tagged, without_tag(tagged, place.repository, tag))
        )
        await note_lost_tags(change.tx, place.owner, [(place.repository, holder)])


def no_manifest(place: Place, reference: str) -> NotFound:
    return NotFound("ManifestNotFound", f"the repository {place.repository!r} has no manifest {reference!r}")


def not_pushed(place: Place, digest: Digest) -> BadRequest:
    return BadRequest(
        "BlobUnknown", f"{place.repository} does not have {digest}: push that first", digest=digest
    )
