"""Public vectors, and a naive tree that shares no code with the real one."""

import json
from base64 import b64decode
from hashlib import sha256

import dag_cbor
from multiformats import CID

from hold.protocol.repo import mst
from tests.support.needs import vectors


def interop(name):
    return json.loads(vectors(f"atproto-interop/{name}").read_bytes())


def unbase64(text):
    return b64decode(text + "=" * (-len(text) % 4))


def link(cid):
    return None if cid is None else CID.decode(cid)


def naive_height(key):
    bits = "".join(f"{byte:08b}" for byte in sha256(key.encode()).digest())
    return bits.index("1") // 2


def store_block(value, blocks):
    block = dag_cbor.encode(value)
    cid = b"\x01\x71\x12\x20" + sha256(block).digest()
    blocks[cid] = block
    return cid


def naive_tree(entries):
    """The root and blocks of the tree, built from nothing as the specification describes it."""
    blocks = {}

    def subtree(keys, height):
        own = [key for key in keys if naive_height(key) == height]
        children = []
        for low, high in zip(["", *own], [*own, "\x7f"], strict=True):
            between = [key for key in keys if low < key < high]
            children.append(link(subtree(between, height - 1)) if between else None)
        fields = []
        for index, key in enumerate(own):
            previous = own[index - 1] if index else ""
            shared = max(length for length in range(len(key) + 1) if previous.startswith(key[:length]))
            suffix = key[shared:].encode()
            fields.append({"p": shared, "k": suffix, "v": link(entries[key]), "t": children[index + 1]})
        return store_block({"l": children[0], "e": fields}, blocks)

    return subtree(sorted(entries), max(map(naive_height, entries), default=0)), blocks


def build(entries):
    edit = mst.apply(mst.EMPTY.cid, entries, {mst.EMPTY.cid: mst.EMPTY})
    return edit.root, edit.proof


def decode_all(blocks):
    return {cid: mst.decode_node(cid, block) for cid, block in blocks.items()}


def entries_of(root, nodes):
    return [item for item in mst.walk(root, nodes) if isinstance(item, tuple)]


def undo(edit, order):
    """Undo one change at a time, knowing nothing but the proof."""
    root, nodes = edit.root, dict(edit.proof)
    for key in order:
        step = mst.apply(root, {key: edit.previous[key]}, nodes)
        root = step.root
        nodes.update(step.created)
    return root
