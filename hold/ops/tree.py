"""Building the repo's Merkle search tree from records in key order.

Only the rightmost node of each level is kept in memory. A node is emitted as soon as it is complete.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from hold.protocol.repo.mst import EMPTY, Node, key_height
from hold.protocol.repo.mst.node import build_node


@dataclass
class _OpenNode:
    keys: list[str] = field(default_factory=list)
    values: list[bytes] = field(default_factory=list)
    children: list[bytes | None] = field(default_factory=list)


class TreeBuilder:
    def __init__(self, emit: Callable[[Node], object]) -> None:
        self._emit = emit
        self._edge: list[_OpenNode] = []  # by height

    def add(self, key: str, value: bytes) -> None:
        height = key_height(key)
        while len(self._edge) <= height:
            self._edge.append(_OpenNode())
        node = self._edge[height]
        node.children.append(self._close_below(height) if height else None)
        node.keys.append(key)
        node.values.append(value)

    def finish(self) -> bytes:
        """Returns the root."""
        root = self._close_below(len(self._edge))
        if root is None:
            self._emit(EMPTY)
        return root or EMPTY.cid

    def _close_below(self, height: int) -> bytes | None:
        child = None
        for level, draft in enumerate(self._edge[:height]):
            if draft.keys or child:
                node = build_node(tuple(draft.keys), tuple(draft.values), [*draft.children, child])
                self._emit(node)
                self._edge[level] = _OpenNode()
                child = node.cid
        return child
