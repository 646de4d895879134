"""Editing a tree in one batch: old root in, new root out.

Each node that a change reaches is opened as a mutable draft, and the drafts are encoded once, at the end.
Stored nodes are never touched, so a failed edit leaves nothing behind.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass

from hold.protocol.repo.cid import cid_of, is_binary_cid
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.mst.node import Node, build_node, check_key, key_height, root_height
from hold.protocol.repo.mst.read import descend


@dataclass(frozen=True, slots=True)
class Edit:
    """Storing `created` and dropping `removed` leaves exactly the nodes of the new tree.

    `previous` has each key's old value. `proof` has the nodes of the new tree that let the changes be undone
    in any order; it includes the root and all of `created`.
    """

    root: bytes
    created: dict[bytes, Node]
    removed: set[bytes]
    previous: dict[str, bytes | None]
    proof: dict[bytes, Node]


def apply(root: bytes, changes: Mapping[str, bytes | None], nodes: Mapping[bytes, Node]) -> Edit:
    """Set each key to its CID, or delete it for None. Deleting an absent key changes nothing."""
    editor = _Editor(root, nodes)
    previous = {
        key: editor.delete(key) if value is None else editor.put(key, value) for key, value in changes.items()
    }
    new_root = editor.finish()
    opened, sealed = editor.opened, editor.sealed
    proof, absent = descend(new_root, sorted(changes), nodes, sealed)
    if absent:
        raise KeyError(absent[0])
    # No node occurs twice in a tree, so one that was opened and not made again is gone.
    created = {cid: node for cid, node in sealed.items() if cid not in opened}
    return Edit(new_root, created, opened.difference(sealed), previous, proof)


@dataclass(slots=True)
class _Draft:
    keys: tuple[str, ...]
    values: tuple[bytes, ...]
    children: "list[_Child]"
    origin: Node | None = None  # The stored node, for as long as the entries are the same.

    def splice(self, start: int, end: int, keys: tuple[str, ...], values: tuple[bytes, ...]) -> None:
        self.keys = self.keys[:start] + keys + self.keys[end:]
        self.values = self.values[:start] + values + self.values[end:]
        self.origin = None

    def unless_empty(self) -> "_Draft | None":
        return self if self.keys or self.children[0] is not None else None


_Child = _Draft | bytes | None


class _Editor:
    def __init__(self, root: bytes, nodes: Mapping[bytes, Node]) -> None:
        self.opened: set[bytes] = set()
        self.sealed: dict[bytes, Node] = {}
        self._nodes = nodes
        self._height = root_height(nodes[root])
        self._root = self._open(root)

    def put(self, key: str, value: bytes) -> bytes | None:
        check_key(key)
        if not is_binary_cid(value):
            raise RepoError(f"the value for {key[:60]!r} is not a CID")
        draft = self._draft_for(key, key_height(key))
        slot = bisect_left(draft.keys, key)
        if slot < len(draft.keys) and draft.keys[slot] == key:
            old = draft.values[slot]
            draft.splice(slot, slot + 1, (key,), (value,))
            return old
        draft.splice(slot, slot, (key,), (value,))
        draft.children[slot : slot + 1] = self._split(draft.children[slot], key)
        return None

    def delete(self, key: str) -> bytes | None:
        return self._delete(self._root, key)

    def finish(self) -> bytes:
        root = self._root
        while not root.keys and root.children[0] is not None:
            root = self._open(root.children[0])
        return self._seal(root)

    def _open(self, child: _Child) -> _Draft:
        if isinstance(child, bytes):
            node = self._nodes[child]
            self.opened.add(child)
            return _Draft(node.keys, node.values, list(node.children), node)
        return child or _Draft((), (), [None])

    def _draft_for(self, key: str, height: int) -> _Draft:
        """The node at this height whose range holds the key, made if there is none."""
        while self._height < height:
            self._root = _Draft((), (), [self._root.unless_empty()])
            self._height += 1
        draft = self._root
        for _ in range(self._height - height):
            slot = bisect_left(draft.keys, key)
            child = draft.children[slot]
            if type(child) is not _Draft:
                child = draft.children[slot] = self._open(child)
            draft = child
        return draft

    def _delete(self, draft: _Draft, key: str) -> bytes | None:
        slot = bisect_left(draft.keys, key)
        children = draft.children
        if slot < len(draft.keys) and draft.keys[slot] == key:
            value = draft.values[slot]
            draft.splice(slot, slot + 1, (), ())
            children[slot : slot + 2] = [self._merge(children[slot], children[slot + 1])]
            return value
        if children[slot] is None:
            return None
        child = self._open(children[slot])
        old = self._delete(child, key)
        children[slot] = child.unless_empty()
        return old

    def _split(self, child: _Child, key: str) -> tuple[_Child, _Child]:
        """The parts of a subtree below and above a key that it does not hold."""
        if child is None:
            return None, None
        draft = self._open(child)
        slot = bisect_left(draft.keys, key)
        below, above = self._split(draft.children[slot], key)
        left = _Draft(draft.keys[:slot], draft.values[:slot], [*draft.children[:slot], below])
        right = _Draft(draft.keys[slot:], draft.values[slot:], [above, *draft.children[slot + 1 :]])
        return left.unless_empty(), right.unless_empty()

    def _merge(self, below: _Child, above: _Child) -> _Child:
        if below is None or above is None:
            return below or above
        left, right = self._open(below), self._open(above)
        seam = self._merge(left.children[-1], right.children[0])
        children = [*left.children[:-1], seam, *right.children[1:]]
        return _Draft(left.keys + right.keys, left.values + right.values, children)

    def _seal(self, draft: _Draft) -> bytes:
        children = tuple(
            [self._seal(child) if isinstance(child, _Draft) else child for child in draft.children]
        )
        node = _relink(draft.origin, children) if draft.origin else None
        if node is None:
            node = build_node(draft.keys, draft.values, children)
        self.sealed[node.cid] = node
        return node.cid


def _relink(node: Node, children: tuple[bytes | None, ...]) -> Node | None:
    """Swap changed links inside the block, or give None when it has to be encoded afresh.

    Most nodes in an edit are only ancestors of a change, and this is several times cheaper than encoding.
    """
    block = node.block
    for slot, old in enumerate(node.children):
        new = children[slot]
        if old is not new:
            # A record's CID may equal a child's, so replace the bytes only if they occur once in the block.
            if old is None or new is None or block.count(old) != 1:
                return None
            block = block.replace(old, new)
    return Node(cid_of(block), block, node.keys, node.values, children)
