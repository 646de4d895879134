"""Whatever the bytes, a parser either succeeds or raises RepoError."""

import random
from io import BytesIO

import pytest

from hold.protocol.repo import mst
from hold.protocol.repo.car import read_car, write_car
from hold.protocol.repo.cbor import from_json, to_json
from hold.protocol.repo.cid import cid_of, format_cid, parse_cid
from hold.protocol.repo.commit import decode_commit, sign_commit, verify_commit
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.keys import PrivateKey, PublicKey
from hold.protocol.repo.mst.node import build_node
from tests.protocol.repo.helpers import build

ROUNDS = 4000
KEY = PrivateKey.load(bytes(range(32)))
ROOT, NODES = build({f"a.b.c/{number}": cid_of(bytes(number)) for number in range(30)})
NODE = max(NODES.values(), key=lambda node: len(node.block))


def parse_node(block):
    node = mst.decode_node(cid_of(block), block)
    assert build_node(node.keys, node.values, node.children) == node


PARSERS = {
    "car": (
        lambda data: list(read_car(BytesIO(data))[1]),
        write_car(ROOT, [(mst.EMPTY.cid, mst.EMPTY.block)]),
    ),
    "node": (parse_node, NODE.block),
    "commit": (
        lambda data: verify_commit(decode_commit(data), KEY.public),
        sign_commit("did:web:hold.test", "3jzfcijpj2z2a", ROOT, KEY).block,
    ),
    "record": (to_json, from_json({"a": [{"$link": format_cid(ROOT)}, {"$bytes": "AVUAAA"}, 300, "text"]})),
    "private key": (PrivateKey.load, KEY.dump()),
    "did:key": (lambda data: PublicKey.from_did_key(data.decode("latin-1")), KEY.public.did_key.encode()),
    "multikey": (lambda data: PublicKey.from_multikey(data.decode("latin-1")), KEY.public.multikey.encode()),
    "cid": (lambda data: parse_cid(data.decode("latin-1")), format_cid(ROOT).encode()),
}


def mutate(rng, original):
    data = bytearray(original)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data) + 1) if rng.random() < 0.9 else 0
        source = rng.randrange(len(original))
        patch = rng.choice([b"", rng.randbytes(1), rng.randbytes(1), original[source : source + 4]])
        data[start : start + rng.choice([0, 1, 1, 1, 4, len(data)])] = patch
    return bytes(data)


@pytest.mark.parametrize("name", PARSERS)
def test_damaged_input(name):
    parse, original = PARSERS[name]
    parse(original)
    rng = random.Random(name)
    refused = 0
    for _ in range(ROUNDS):
        try:
            parse(mutate(rng, original))
        except RepoError:
            refused += 1
    assert refused > ROUNDS // 2
