"""One node of the tree, and its block.

Keys are printable ASCII. So they sort as their bytes do, and no suffix of one can parse as a CID (which
starts with byte 0x01 or 0x12) and be written as a link by libipld.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from hold.protocol.repo.cbor import decode_plain, encode_plain
from hold.protocol.repo.cid import cid_of, format_cid, is_binary_cid
from hold.protocol.repo.errors import RepoError

MAX_KEY_LENGTH = 1024

_NODE_FIELDS = frozenset("el")
_ENTRY_FIELDS = frozenset("kptv")


@dataclass(frozen=True, slots=True)
class Node:
    """`children[i]` holds the keys just below `keys[i]`, and the last child those above them all."""

    cid: bytes
    block: bytes
    keys: tuple[str, ...]
    values: tuple[bytes, ...]
    children: tuple[bytes | None, ...]


def key_height(key: str) -> int:
    """The level at which a key lives: the leading zero bits of its hash, counted in twos."""
    return (256 - int.from_bytes(sha256(key.encode()).digest()).bit_length()) >> 1


def check_key(key: str) -> None:
    if not (0 < len(key) <= MAX_KEY_LENGTH and key.isascii() and key.isprintable()):
        raise RepoError(f"the key {key[:60]!r} is not 1 to {MAX_KEY_LENGTH} printable ASCII characters")


def common_prefix_length(left: bytes, right: bytes) -> int:
    length = min(len(left), len(right))
    difference = int.from_bytes(left[:length]) ^ int.from_bytes(right[:length])
    return length - ((difference.bit_length() + 7) >> 3)


def build_node(keys: tuple[str, ...], values: tuple[bytes, ...], children: Sequence[bytes | None]) -> Node:
    entries = []
    previous = b""
    for index, key in enumerate(keys):
        current = key.encode()
        shared = common_prefix_length(previous, current) if index else 0
        entries.append({"k": current[shared:], "p": shared, "t": children[index + 1], "v": values[index]})
        previous = current
    block = encode_plain({"e": entries, "l": children[0]})
    return Node(cid_of(block), block, keys, values, tuple(children))


def root_height(root: Node) -> int:
    if root.keys:
        return key_height(root.keys[0])
    if root.children[0] is not None:
        raise RepoError(f"the tree's root {format_cid(root.cid)} has a child but no key")
    return 0


def decode_node(cid: bytes, block: bytes) -> Node:
    """Check all that one block can show. Heights and the order between nodes are for `walk`."""
    try:
        if cid_of(block) != cid:
            raise RepoError("it does not hash to its CID")
        fields = decode_plain(block)
        if type(fields) is not dict or fields.keys() != _NODE_FIELDS or type(fields["e"]) is not list:
            raise RepoError("it must have exactly the fields l and e, a list")
        keys, values, children = _decode_entries(fields["e"], fields["l"])
        if encode_plain(fields) != block:
            raise RepoError("it is not in canonical form")
    except RepoError as error:
        raise RepoError(f"tree node {format_cid(cid)}: {error}") from None
    return Node(cid, block, keys, values, children)


def _decode_entries(
    entries: list[Any], left: Any
) -> tuple[tuple[str, ...], tuple[bytes, ...], tuple[bytes | None, ...]]:
    keys, values, children = [], [], [left]
    previous = ""
    for entry in entries:
        if type(entry) is not dict or entry.keys() != _ENTRY_FIELDS:
            raise RepoError("an entry must have exactly the fields k, p, t and v")
        shared, suffix = entry["p"], entry["k"]
        if type(shared) is not int or not 0 <= shared <= len(previous):
            raise RepoError("an entry's prefix length does not fit the key before it")
        if type(suffix) is not bytes:
            raise RepoError("an entry's key is not bytes")
        key = previous[:shared] + suffix.decode("latin-1")
        check_key(key)
        if key <= previous:
            raise RepoError("its keys are out of order")
        if shared < len(previous) and key[shared] == previous[shared]:
            raise RepoError("an entry's key is not fully prefix-compressed")
        if not is_binary_cid(entry["v"]):
            raise RepoError("an entry's value is not a link")
        keys.append(key)
        values.append(entry["v"])
        children.append(entry["t"])
        previous = key
    for child in children:
        if child is not None and not is_binary_cid(child):
            raise RepoError("a child is neither null nor a link")
    return tuple(keys), tuple(values), tuple(children)


EMPTY = build_node((), (), (None,))
