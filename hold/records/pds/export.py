"""The repo as CAR files: whole, since a rev, as a proof, or by block."""

from collections.abc import AsyncGenerator, Sequence

from hold.backends.db.base import Database
from hold.base.errors import BadRequest
from hold.protocol.repo import mst
from hold.protocol.repo.car import car_block, car_header, write_car
from hold.protocol.repo.cid import format_cid
from hold.records.pds.head import read_head
from hold.records.pds.nodes import load_paths, node_block
from hold.records.pds.records import get_record, record_block

_PAGE = 2000
_SOURCES = (
    ("repo_nodes WHERE settled = 0 AND", "cid", b""),
    ("repo_nodes WHERE settled = 1 AND", "cid", b""),
    ("repo_records WHERE", "path", ""),
)


async def export_repo(db: Database, since: str | None = None) -> AsyncGenerator[bytes, None]:
    """Only reachable blocks are stored, so an export reads the tables and never walks the tree."""
    async with db.snapshot() as sql:
        head = await read_head(sql)
        yield car_header(head.cid) + car_block(head.cid, head.block)
        for rows_of, key, after in _SOURCES:
            query = f"SELECT {key}, cid, block FROM {rows_of} {key} > $1 AND rev > $2 ORDER BY {key} LIMIT $3"
            while rows := await sql.all(query, after, since or "", _PAGE):
                yield b"".join([car_block(cid, block) for _, cid, block in rows])
                after = rows[-1][0]


async def export_proof(db: Database, collection: str, rkey: str) -> bytes:
    """A CAR with the commit, the tree nodes that lead to a record (or to where it would be), and the record."""
    path = f"{collection}/{rkey}"
    nodes: dict[bytes, mst.Node] = {}
    async with db.snapshot() as sql:
        head = await read_head(sql)
        await load_paths(sql, head.root, [path], nodes)
        record = await get_record(sql, collection, rkey)
    _, proof = mst.prove(head.root, path, nodes)
    blocks = [(head.cid, head.block), *((node.cid, node.block) for node in proof)]
    if record:
        blocks.append((record.cid, record.block))
    return write_car(head.cid, blocks)


async def export_blocks(db: Database, cids: Sequence[bytes]) -> bytes:
    async with db.snapshot() as sql:
        head = await read_head(sql)
        blocks = {}
        for cid in dict.fromkeys(cids):
            block = head.block if cid == head.cid else await node_block(sql, cid)
            if (block := block or await record_block(sql, cid, head.written)) is None:
                raise BadRequest("BlockNotFound", f"the repo has no block {format_cid(cid)}")
            blocks[cid] = block
    return write_car(head.cid, blocks.items())
