"""The row that names the repo's latest commit and latest event."""

from typing import NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.did import Did
from hold.protocol.repo.cid import cid_of


class Head(NamedTuple):
    did: Did
    rev: str
    root: bytes
    block: bytes
    seq: int
    pruned_seq: int
    written: int = 0
    """How many records have ever been written. `records.py` computes the current era from it."""

    @property
    def cid(self) -> bytes:
        return cid_of(self.block)


async def find_head(sql: Sql) -> Head | None:
    row = await sql.one("SELECT did, rev, root, block, seq, pruned_seq, written FROM repo_head")
    return Head(*row) if row else None


async def read_head(sql: Sql) -> Head:
    head = await find_head(sql)
    if head is None:
        raise RuntimeError("the repo has not been created")
    return head


async def write_head(tx: Tx, head: Head) -> None:
    await tx.run(
        """INSERT INTO repo_head (did, rev, root, block, seq, pruned_seq, written)
           VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (did)
           DO UPDATE SET rev = $2, root = $3, block = $4, seq = $5, pruned_seq = $6, written = $7""",
        *head,
    )
