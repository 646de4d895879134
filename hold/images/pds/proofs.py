"""Checking a PDS's signed proof that a record does not exist."""

import io
import math
from bisect import bisect_left

from hold.base.did import Did
from hold.protocol.repo import mst
from hold.protocol.repo.car import read_car
from hold.protocol.repo.commit import decode_commit, verify_commit
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.keys import PublicKey


def proves_absence(car: bytes, did: Did, key: PublicKey, path: str, least_rev: str) -> bool:
    """Whether `car` has a commit of the DID, no older than `least_rev`, and the nodes down to where `path` would be."""
    try:
        root, stream = read_car(io.BytesIO(car))
        blocks = dict(stream)
        commit = decode_commit(blocks[root])
        if commit.did != did or commit.rev < least_rev or not verify_commit(commit, key):
            return False
        return _tree_lacks(commit.data, path, blocks)
    except (RepoError, KeyError):
        return False


def _tree_lacks(root: bytes, path: str, blocks: dict[bytes, bytes]) -> bool:
    """A key can be at one height only, so a proof may leave out the nodes below that. Those of millipds do."""
    cid: bytes | None = root
    height, own_height = math.inf, mst.key_height(path)
    while cid is not None and (cid in blocks or height >= own_height):
        node = mst.decode_node(cid, blocks[cid])
        if path in node.keys:
            return False
        height = (mst.key_height(node.keys[0]) if node.keys else height) - 1
        cid = node.children[bisect_left(node.keys, path)]
    return True
