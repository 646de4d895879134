"""Gaps: blobs that a recorded manifest names and does not reference, because they were not stored at the time."""

from collections.abc import AsyncIterator, Collection
from typing import Literal, NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.states import IS_STORED

_PAGE = 1000

_IS_UNRECORDED = "NOT EXISTS (SELECT 1 FROM manifests m WHERE m.digest = c.child AND m.user_did = c.user_did)"
_REFERENCE = f"""SELECT 1 FROM blob_refs r
    WHERE r.user_did = n.user_did AND r.manifest = n.manifest AND r.digest_id = {id_of("n.named")}"""
_LAYERS_AND_CONFIGS = """SELECT user_did, manifest, digest AS named,
    CASE WHEN is_foreign = 1 THEN 'foreign' ELSE 'layer' END AS part FROM absent_layers
    UNION ALL SELECT user_did, digest, config, 'config' FROM manifests WHERE config IS NOT NULL"""
_CHILDREN = f"""SELECT user_did, parent AS manifest, child AS named, 'child' AS part FROM manifest_children c
    WHERE {_IS_UNRECORDED}"""
_GAPS = f"""(
    {_LAYERS_AND_CONFIGS} UNION ALL {_CHILDREN}
    UNION ALL SELECT user_did, digest, digest, 'bytes' FROM manifests WHERE rkey <> ''
) AS n WHERE NOT EXISTS ({_REFERENCE})"""
_IS_STORED = (
    f"EXISTS (SELECT 1 FROM blobs b WHERE b.digest = n.named AND {IS_STORED} AND damaged_size IS NULL)"
)


class Gap(NamedTuple):
    user: Did
    manifest: Digest
    digest: Digest
    part: Literal["layer", "config", "child"]


async def manifests_waiting_for(sql: Sql, digest: Digest, limit: int) -> list[tuple[Did, Digest]]:
    rows = await sql.all(
        f"SELECT DISTINCT user_did, manifest FROM {_GAPS} AND named = $1 LIMIT $2", digest, limit
    )
    return [(row[0], row[1]) for row in rows]


async def manifests_with_fillable_gaps(db: Database) -> list[tuple[Did, Digest]]:
    rows = await db.scan(f"SELECT DISTINCT user_did, manifest FROM {_GAPS} AND {_IS_STORED}")
    return [(row[0], row[1]) for row in rows]


async def open_gaps(db: Database) -> AsyncIterator[Gap]:
    """The layers and configs that a manifest needs and storage lacks, and the children that were never recorded."""
    query = f"""SELECT * FROM (
            SELECT n.* FROM ({_LAYERS_AND_CONFIGS}) AS n
            WHERE part <> 'foreign' AND NOT EXISTS ({_REFERENCE}) AND NOT {_IS_STORED}
            UNION SELECT n.* FROM ({_CHILDREN}) AS n WHERE NOT EXISTS ({_REFERENCE} AND r.rkey <> '')
        ) AS gaps WHERE (user_did, manifest, named) > ($1, $2, $3) ORDER BY 1, 2, 3 LIMIT {_PAGE}"""
    after = ("", "", "")
    while rows := await db.scan(query, *after):
        for row in rows:
            yield Gap(*row)
        if len(rows) < _PAGE:
            return
        after = (rows[-1][0], rows[-1][1], rows[-1][2])


async def unrecorded(sql: Sql, user: Did, children: Collection[Digest]) -> list[Digest]:
    if not children:
        return []
    query = "SELECT digest FROM manifests WHERE digest = ANY($1) AND user_did = $2"
    return sorted(set(children) - set(await sql.column(query, list(children), user)))


async def named_by(db: Database, user: Did, manifests: Collection[Digest]) -> dict[Digest, set[Digest]]:
    """For each manifest, what it references, and the layers, config and children that it is known to name."""
    named: dict[Digest, set[Digest]] = {digest: set() for digest in manifests}
    for manifest, digest in await db.scan(
        """SELECT manifest, (SELECT digest FROM digests WHERE id = digest_id) FROM blob_refs
               WHERE user_did = $1 AND manifest = ANY($2)
           UNION ALL SELECT manifest, digest FROM absent_layers WHERE user_did = $1 AND manifest = ANY($2)
           UNION ALL SELECT digest, config FROM manifests WHERE digest = ANY($2) AND user_did = $1
           UNION ALL SELECT parent, child FROM manifest_children WHERE user_did = $1 AND parent = ANY($2)""",
        user,
        list(manifests),
    ):
        named[manifest].add(digest)
    return named
