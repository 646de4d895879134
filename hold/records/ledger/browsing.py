"""A repository's manifests as people look through them: newest first, and by a part of a tag or digest."""

import re

from hold.backends.db.base import Sql
from hold.backends.db.newest_first import Page
from hold.backends.db.search import containing
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.base.units import MAX_SIZE
from hold.records.ledger.index import load_manifest
from hold.records.ledger.queries import describe_manifest

_CURSOR = re.compile(r"([0-9]{1,16}) (.*)")


async def newest_manifests(
    sql: Sql, user: Did, repository: str, *, search: str, cursor: str, limit: int
) -> Page:
    after = _CURSOR.fullmatch(cursor or f"{MAX_SIZE} ")
    if after is None:
        raise BadRequest("InvalidRequest", "the cursor is not one that this list gave")
    rows = await sql.all(
        """SELECT created_at, digest FROM manifests
           WHERE user_did = $1 AND repository = $2 AND (created_at, digest) < ($3, $4)
           AND (digest LIKE $5 ESCAPE '!' OR digest IN (
               SELECT digest FROM manifest_tags
               WHERE user_did = $1 AND repository = $2 AND LOWER(tag) LIKE $5 ESCAPE '!'
           )) ORDER BY created_at DESC, digest DESC LIMIT $6""",
        *(user, repository, int(after[1]), after[2], containing(search), limit + 1),
    )
    manifests = [await load_manifest(sql, user, digest) for _, digest in rows[:limit]]
    return Page(
        [await describe_manifest(sql, manifest, repository) for manifest in manifests],
        " ".join(map(str, rows[limit - 1])) if rows[limit:] else None,
    )
