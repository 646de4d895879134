"""The SQL index of layer and manifest records."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.records.ledger.model import AbsentLayer, Layer, Manifest, Placement


async def load_manifest(sql: Sql, user: Did, digest: Digest) -> Manifest:
    rows = await sql.all(
        """SELECT repository, rkey, created_at, renewed_at, direct, config, subject FROM manifests
           WHERE digest = $2 AND user_did = $1""",
        user,
        digest,
    )
    if not rows:
        return Manifest(user, digest)
    refs = await sql.all(
        """SELECT rkey, (SELECT digest FROM digests WHERE id = digest_id), size FROM blob_refs
           WHERE user_did = $1 AND manifest = $2""",
        user,
        digest,
    )
    children = await sql.column(
        "SELECT child FROM manifest_children WHERE user_did = $1 AND parent = $2", user, digest
    )
    absent = await sql.all(
        "SELECT digest, media_type, is_foreign FROM absent_layers WHERE user_did = $1 AND manifest = $2",
        user,
        digest,
    )
    tags = defaultdict(list)
    for repository, tag in await sql.all(
        "SELECT repository, tag FROM manifest_tags WHERE user_did = $1 AND digest = $2", user, digest
    ):
        tags[repository].append(tag)
    return Manifest(
        user,
        digest,
        placements={
            repository: Placement(rkey, created_at, renewed_at, bool(direct), tuple(sorted(tags[repository])))
            for repository, rkey, created_at, renewed_at, direct, *_ in rows
        },
        layers=tuple(sorted(Layer(*ref) for ref in refs if ref[0])),
        uncharged={blob: size for rkey, blob, size in refs if not rkey},
        config=rows[0][5],
        subject=rows[0][6],
        children=tuple(sorted(children)),
        absent=tuple(sorted(AbsentLayer(blob, kind, bool(foreign)) for blob, kind, foreign in absent)),
    )


class _Table(NamedTuple):
    """Writes the difference between two sets of rows. The first `key_width` columns are the primary key."""

    key_width: int
    insert: str
    delete: str

    async def update(self, tx: Tx, before: set[tuple[Any, ...]], after: set[tuple[Any, ...]]) -> None:
        if gone := before - after:
            await tx.run_many(self.delete, [row[: self.key_width] for row in gone])
        if added := after - before:
            await tx.run_many(self.insert, sorted(added))


_TABLES = (
    _Table(
        3,
        """INSERT INTO manifests
               (user_did, digest, repository, rkey, config, config_known, subject, direct, created_at, renewed_at)
           VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)""",
        "DELETE FROM manifests WHERE user_did = $1 AND digest = $2 AND repository = $3",
    ),
    _Table(
        4,
        "INSERT INTO blob_refs (user_did, manifest, digest_id, rkey, size) VALUES ($1, $2, $3, $4, $5)",
        "DELETE FROM blob_refs WHERE user_did = $1 AND manifest = $2 AND digest_id = $3 AND rkey = $4",
    ),
    _Table(
        3,
        "INSERT INTO manifest_children (user_did, parent, child) VALUES ($1, $2, $3)",
        "DELETE FROM manifest_children WHERE user_did = $1 AND parent = $2 AND child = $3",
    ),
    _Table(
        3,
        "INSERT INTO manifest_tags (user_did, repository, tag, digest) VALUES ($1, $2, $3, $4)",
        "DELETE FROM manifest_tags WHERE user_did = $1 AND repository = $2 AND tag = $3",
    ),
    _Table(
        3,
        "INSERT INTO absent_layers (user_did, manifest, digest, media_type, is_foreign) VALUES ($1, $2, $3, $4, $5)",
        "DELETE FROM absent_layers WHERE user_did = $1 AND manifest = $2 AND digest = $3",
    ),
)


def _rows(manifest: Manifest, ids: Mapping[Digest, int]) -> tuple[set[tuple[Any, ...]], ...]:
    """One set for each of _TABLES."""
    user, digest, places = manifest.user, manifest.digest, manifest.placements.items()
    named = (manifest.config, int(manifest.config_known), manifest.subject)
    return (
        {
            (user, digest, name, p.rkey, *named, int(p.direct), p.created_at, p.renewed_at)
            for name, p in places
        },
        {(user, digest, ids[layer.digest], layer.rkey, layer.size) for layer in manifest.layers}
        | {(user, digest, ids[blob], "", size) for blob, size in manifest.uncharged.items()},
        {(user, digest, child) for child in manifest.children},
        {(user, name, tag, digest) for name, place in places for tag in place.tags},
        {(user, digest, blob, kind, int(foreign)) for blob, kind, foreign in manifest.absent},
    )


async def write_index(tx: Tx, before: Manifest, after: Manifest, ids: Mapping[Digest, int]) -> None:
    """`ids` has the number of each digest that `before` or `after` references."""
    for table, old, new in zip(_TABLES, _rows(before, ids), _rows(after, ids), strict=True):
        if old != new:
            await table.update(tx, old, new)
