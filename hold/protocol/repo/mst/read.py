"""Reading a tree: one key's proof, the nodes around a set of keys, and a checked walk of the whole."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence

from hold.protocol.repo.cid import format_cid
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.mst.node import Node, key_height, root_height

_ABOVE_EVERY_KEY = "\x7f"


def prove(root: bytes, key: str, nodes: Mapping[bytes, Node]) -> tuple[bytes | None, list[Node]]:
    """The key's value, or None, and the nodes from the root down that show it."""
    path = []
    cid: bytes | None = root
    while cid is not None:
        node = nodes[cid]
        path.append(node)
        slot = bisect_left(node.keys, key)
        if slot < len(node.keys) and node.keys[slot] == key:
            return node.values[slot], path
        cid = node.children[slot]
    return None, path


def missing_nodes(root: bytes, keys: Iterable[str], nodes: Mapping[bytes, Node]) -> list[bytes]:
    """The next nodes to load. Once there are none, `apply` and `prove` have all they need for these keys."""
    return descend(root, sorted(keys), nodes, {})[1]


def descend(
    root: bytes, keys: Sequence[str], nodes: Mapping[bytes, Node], fresh: Mapping[bytes, Node]
) -> tuple[dict[bytes, Node], list[bytes]]:
    """The nodes on the paths to the sorted `keys` and their neighbours, and the CIDs of those not loaded yet.

    A key's neighbours are the keys just before and after it in the tree. The path to a key that is not in the tree
    passes both. For a key that is, the search goes on into the child on each side, and so reaches them. With no keys,
    only the root is visited. Nodes are looked up in `fresh` first, then in `nodes`.
    """
    found: dict[bytes, Node] = {}
    absent = []
    pending = [(root, 0, len(keys))]
    for cid, start, end in pending:
        try:
            node = found[cid] = fresh.get(cid) or nodes[cid]
        except KeyError:
            absent.append(cid)
            continue
        if start == end:
            continue
        own = node.keys
        first, last = bisect_left(own, keys[start]), bisect_right(own, keys[end - 1])
        if first == last:
            if (child := node.children[first]) is not None:
                pending.append((child, start, end))
            continue
        for slot in range(first, last + 1):
            if (child := node.children[slot]) is not None:
                low = start if slot == first else bisect_left(keys, own[slot - 1], start, end)
                high = end if slot == last else bisect_right(keys, own[slot], start, end)
                if low < high:
                    pending.append((child, low, high))
    return found, absent


def walk(root: bytes, nodes: Mapping[bytes, Node]) -> Iterator[Node | tuple[str, bytes]]:
    """Every node, before what it holds, and every entry in key order. Only one path is held at a time.

    Raises RepoError unless this is the one canonical tree for its entries.
    """
    node = nodes[root]
    yield from _walk(node, root_height(node), "", _ABOVE_EVERY_KEY, nodes)


def _walk(
    node: Node, height: int, low: str, high: str, nodes: Mapping[bytes, Node]
) -> Iterator[Node | tuple[str, bytes]]:
    _check_place(node, height, low, high)
    yield node
    bounds = (low, *node.keys, high)
    for slot, cid in enumerate(node.children):
        if slot:
            yield bounds[slot], node.values[slot - 1]
        if cid is not None:
            child = nodes[cid]
            if not child.keys and child.children[0] is None:
                raise _fault(node, "it has an empty child")
            yield from _walk(child, height - 1, bounds[slot], bounds[slot + 1], nodes)


def _check_place(node: Node, height: int, low: str, high: str) -> None:
    if height == 0 and any(node.children):
        raise _fault(node, "it has a child below the lowest level")
    if node.keys and not (low < node.keys[0] and node.keys[-1] < high):
        raise _fault(node, "its keys lie outside the range that its parent gives it")
    for key in node.keys:
        if key_height(key) != height:
            raise _fault(node, f"the key {key[:60]!r} does not belong at height {height}")


def _fault(node: Node, cause: str) -> RepoError:
    return RepoError(f"tree node {format_cid(node.cid)}: {cause}")
