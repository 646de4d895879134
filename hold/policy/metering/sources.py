"""Which repository a download is counted for."""

from typing import NamedTuple

from hold.backends.db.base import Database
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Size
from hold.records.blob_lifetime.numbering import id_of
from hold.records.ledger.model import NO_REPOSITORY


class Source(NamedTuple):
    owner: Did
    repository: str
    has_partner: bool


NOWHERE = Source(Did(""), NO_REPOSITORY, False)
"""Stands in for the repository of a blob that no manifest references."""

_SOURCE = """SELECT r.user_did, r.name,
    EXISTS (SELECT 1 FROM attributions a WHERE a.user_did = r.user_did AND a.repository = r.name)"""
_NAMED_OR_OLDEST = "ORDER BY CASE WHEN r.name = $3 THEN 0 ELSE 1 END, r.seniority LIMIT 1"
_REPOSITORY_OF_LAYER = f"""{_SOURCE} FROM holdings h
    JOIN repositories r ON r.user_did = h.user_did AND r.name = h.repository
    WHERE h.user_did = $1 AND h.digest_id = {id_of("$2")} {_NAMED_OR_OLDEST}"""
# CROSS JOIN fixes the order: SQLite would otherwise start from all of the owner's manifests.
_REPOSITORY_OF_FREE_BLOB = f"""{_SOURCE} FROM blob_refs b
    CROSS JOIN manifests m CROSS JOIN repositories r
    WHERE b.user_did = $1 AND b.digest_id = {id_of("$2")} AND m.digest = b.manifest AND m.user_did = b.user_did
    AND r.user_did = m.user_did AND r.name = m.repository {_NAMED_OR_OLDEST}"""
_REPOSITORY_OF_ANYONE = f"""{_SOURCE} FROM blob_refs b
    CROSS JOIN manifests m CROSS JOIN repositories r
    WHERE b.digest_id = {id_of("$1")} AND m.digest = b.manifest AND m.user_did = b.user_did
    AND r.user_did = m.user_did AND r.name = m.repository
    ORDER BY CASE WHEN r.name = $2 THEN 0 ELSE 1 END, m.created_at, m.rkey LIMIT 1"""


class Download(NamedTuple):
    """`owner` and `repository` come from the caller, so they are checked before the download is counted for them.

    If the named repository does not have the blob, the owner's oldest repository that has it is used. If the owner
    does not have it at all, it is counted for whoever has had it the longest, in a repository of that name if any.
    """

    digest: Digest
    size: Size
    owner: Did
    repository: str | None
    caller: Did | None


async def source_of(db: Database, download: Download) -> Source:
    for query in (_REPOSITORY_OF_LAYER, _REPOSITORY_OF_FREE_BLOB):
        if row := await db.one(query, download.owner, download.digest, download.repository):
            return Source(*row)
    holders = await db.scan(_REPOSITORY_OF_ANYONE, download.digest, download.repository)
    return Source(*holders[0]) if holders else NOWHERE
