"""Checking a PDS's signed proof that a record does not exist."""

import io

from hold.base.did import Did
from hold.protocol.repo import mst
from hold.protocol.repo.car import read_car
from hold.protocol.repo.commit import decode_commit, verify_commit
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.keys import PublicKey


class _Nodes(dict[bytes, mst.Node]):
    """Decodes a block when the search reaches it."""

    def __init__(self, blocks: dict[bytes, bytes]) -> None:
        super().__init__()
        self._blocks = blocks

    def __missing__(self, cid: bytes) -> mst.Node:
        return mst.decode_node(cid, self._blocks[cid])


def proves_absence(car: bytes, did: Did, key: PublicKey, path: str, least_rev: str) -> bool:
    """Whether `car` has a commit of the DID, no older than `least_rev`, and the nodes down to where `path` would be."""
    try:
        root, stream = read_car(io.BytesIO(car))
        blocks = dict(stream)
        commit = decode_commit(blocks[root])
        if commit.did != did or commit.rev < least_rev or not verify_commit(commit, key):
            return False
        return mst.prove(commit.data, path, _Nodes(blocks))[0] is None
    except (RepoError, KeyError):
        return False
