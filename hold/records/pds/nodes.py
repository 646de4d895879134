"""Tree nodes, loaded as they are needed. A node is named by its hash, so a cached one is never stale.

Most nodes are replaced within a few commits. So the index starts with the column `settled`, and a new node has 0
there, which keeps the new nodes together in a few database pages. Now and then the ones that have survived are
*settled*: the column is set to 1, which moves them in among the older nodes.
"""

from collections.abc import Collection, Iterable
from itertools import islice

from hold.backends.db.base import Sql, Tx
from hold.protocol.repo import mst

_CACHED_NODES = 12_000
_SETTLE_AFTER = 2000


async def node_block(sql: Sql, cid: bytes) -> bytes | None:
    block: bytes | None = await sql.value(
        "SELECT block FROM repo_nodes WHERE settled IN (0, 1) AND cid = $1", cid
    )
    return block


async def store_nodes(
    tx: Tx, blocks: Iterable[tuple[bytes, bytes]], rev: str, *, settled: bool = True
) -> None:
    """`blocks` has (CID, block) pairs, none of which may be stored already."""
    await tx.run_many(
        "INSERT INTO repo_nodes (settled, cid, rev, block) VALUES ($1, $2, $3, $4)",
        [(int(settled), cid, rev, block) for cid, block in blocks],
    )


async def load_paths(sql: Sql, root: bytes, keys: Collection[str], nodes: dict[bytes, mst.Node]) -> None:
    """Add to `nodes` whatever an edit or a proof of these keys will visit."""
    while missing := mst.missing_nodes(root, keys, nodes):
        for cid in missing:
            block = await node_block(sql, cid)
            if block is None:
                raise RuntimeError("a node of the repo's tree is missing: run `hold check`")
            nodes[cid] = mst.decode_node(cid, block)


class Tree:
    """The writer's view of the tree. Use it only inside the write transaction."""

    def __init__(self) -> None:
        self._nodes: dict[bytes, mst.Node] = {}
        self._unsettled = _SETTLE_AFTER

    async def edit(self, tx: Tx, root: bytes, changes: dict[str, bytes | None]) -> mst.Edit:
        try:
            return mst.apply(root, changes, self._nodes)
        except KeyError:
            await load_paths(tx, root, changes, self._nodes)
            return mst.apply(root, changes, self._nodes)

    async def store(self, tx: Tx, edit: mst.Edit, rev: str) -> None:
        await tx.run_many(
            "DELETE FROM repo_nodes WHERE settled IN (0, 1) AND cid = $1", [(cid,) for cid in edit.removed]
        )
        if self._unsettled >= _SETTLE_AFTER:
            await tx.run("UPDATE repo_nodes SET settled = 1 WHERE settled = 0")
            self._unsettled = 0
        await store_nodes(tx, ((cid, node.block) for cid, node in edit.created.items()), rev, settled=False)
        self._unsettled += len(edit.created)
        for cid in edit.removed:
            self._nodes.pop(cid, None)
        self._nodes.update(edit.created)
        if len(self._nodes) > _CACHED_NODES:
            # An edit replaces the nodes on its path, so the oldest entries are in the least used parts of the tree.
            for cid in list(islice(self._nodes, len(self._nodes) - _CACHED_NODES * 9 // 10)):
                del self._nodes[cid]
