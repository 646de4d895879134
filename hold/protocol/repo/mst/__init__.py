"""The Merkle search tree that maps record paths to record CIDs.

Nodes are immutable and name their children by CID. Every function takes a root's CID and a mapping in
which it looks nodes up with `nodes[cid]` alone, so the mapping may be partial or load lazily; its KeyError
passes through. An asynchronous caller loads the nodes that `missing_nodes` returns, and repeats until none is left.

A tree from outside must pass `walk` before the other functions are used on it.
"""

from hold.protocol.repo.mst.edit import Edit, apply
from hold.protocol.repo.mst.node import EMPTY, Node, decode_node, key_height
from hold.protocol.repo.mst.read import missing_nodes, prove, walk

__all__ = ["EMPTY", "Edit", "Node", "apply", "decode_node", "key_height", "missing_nodes", "prove", "walk"]
