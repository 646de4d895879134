import random

import pytest

from hold.protocol.repo import mst
from hold.protocol.repo.car import read_car
from hold.protocol.repo.cid import cid_of, format_cid, parse_cid
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.mst.node import common_prefix_length
from tests.protocol.repo.helpers import (
    build,
    decode_all,
    entries_of,
    interop,
    link,
    naive_height,
    naive_tree,
    store_block,
    undo,
)
from tests.support.needs import vectors

VALUE = cid_of(b"value")
KEYS = [f"c/{number:04}" for number in range(3000)]
LOW = [key for key in KEYS if naive_height(key) == 0]
HIGH = [key for key in KEYS if naive_height(key) == 1 and key > LOW[0]]


def load_for(root, keys, stored):
    loaded = {}
    while missing := mst.missing_nodes(root, keys, loaded):
        loaded.update({cid: stored[cid] for cid in missing})
    return loaded


def test_public_heights_and_prefixes():
    for case in interop("mst/key_heights.json"):
        assert mst.key_height(case["key"]) == case["height"]
    for key in vectors("atproto-interop/mst/example_keys.txt").read_text().split():
        assert mst.key_height(key) == int(key[1])
    for case in interop("mst/common_prefix.json"):
        assert common_prefix_length(case["left"].encode(), case["right"].encode()) == case["len"]


def test_public_commit_proofs():
    for case in interop("firehose/commit-proof-fixtures.json"):
        value = parse_cid(case["leafValue"])
        root, nodes = build(dict.fromkeys(case["keys"], value))
        assert format_cid(root) == case["rootBeforeCommit"]
        edit = mst.apply(root, dict.fromkeys(case["adds"], value) | dict.fromkeys(case["dels"]), nodes)
        assert format_cid(edit.root) == case["rootAfterCommit"]
        assert set(map(format_cid, edit.proof)) >= set(case["blocksInProof"])
        assert undo(edit, edit.previous) == undo(edit, reversed(edit.previous)) == root


def test_every_public_tree_edits_into_every_other():
    trees = []
    for file in sorted(vectors("mst-trees/cars/exhaustive").glob("*.car")):
        with file.open("rb") as stream:
            root, blocks = read_car(stream)
            nodes = decode_all(dict(blocks))
        trees.append((root, nodes, dict(entries_of(root, nodes))))
    assert len(trees) == 128
    rng = random.Random(1)
    for old_root, old_nodes, old in trees:
        for new_root, new_nodes, new in trees:
            keys = sorted(old.keys() ^ new.keys())
            rng.shuffle(keys)
            edit = mst.apply(
                old_root, {key: new.get(key) for key in keys}, load_for(old_root, keys, old_nodes)
            )
            assert edit.root == new_root
            assert edit.created == {cid: node for cid, node in new_nodes.items() if cid not in old_nodes}
            assert edit.removed == old_nodes.keys() - new_nodes.keys()
            rng.shuffle(keys)
            assert undo(edit, keys) == old_root


def random_changes(rng, pool):
    """Scattered keys or a run of neighbours; mostly puts, mostly deletes, or both."""
    count, start = rng.choice([1, 2, 5, 12, 40]), rng.randrange(len(pool))
    keys = rng.sample(pool, min(count, len(pool))) if rng.random() < 0.5 else pool[start : start + count]
    rng.shuffle(keys)
    deletes = rng.choice([0, 0.2, 0.5, 1])
    return {key: None if rng.random() < deletes else cid_of(rng.randbytes(1)) for key in keys}


@pytest.mark.parametrize("pool_size", [4, 30, 200, 1500])
def test_random_edits_match_a_naive_tree(pool_size):
    rng = random.Random(pool_size)
    pool = sorted(rng.sample(KEYS, pool_size))
    model, root, stored = {}, mst.EMPTY.cid, {mst.EMPTY.cid: mst.EMPTY}
    for step in range(1, 201):
        changes = random_changes(rng, pool)
        loaded = load_for(root, changes, stored)
        edit = mst.apply(root, changes, loaded)
        assert edit.previous == {key: model.get(key) for key in changes}
        assert edit.previous == {key: mst.prove(root, key, loaded)[0] for key in changes}
        assert undo(edit, rng.sample(list(changes), len(changes))) == root

        assert edit.removed <= stored.keys() and not edit.created.keys() & stored.keys()
        stored = {cid: node for cid, node in stored.items() if cid not in edit.removed} | edit.created
        model = {key: value for key, value in (model | changes).items() if value is not None}
        root = edit.root
        assert edit.created.keys() <= edit.proof.keys() <= stored.keys()
        assert entries_of(root, stored) == sorted(model.items())
        assert {item.cid for item in mst.walk(root, stored) if isinstance(item, mst.Node)} == stored.keys()
        if step % 50 == 0:
            naive_root, blocks = naive_tree(model)
            assert (root, stored) == (naive_root, decode_all(blocks))


def test_deleting_everything_gives_the_empty_tree():
    root, nodes = build(dict.fromkeys(KEYS, VALUE))
    edit = mst.apply(root, dict.fromkeys(KEYS), nodes)
    assert format_cid(edit.root) == "bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm"
    assert (edit.created, edit.removed) == ({mst.EMPTY.cid: mst.EMPTY}, set(nodes))


def test_no_change_keeps_the_tree():
    root, nodes = build(dict.fromkeys(KEYS[:100], VALUE))
    for changes in ({}, {KEYS[5]: VALUE, "c/absent": None}):
        edit = mst.apply(root, changes, load_for(root, changes, nodes))
        assert (edit.root, edit.created, edit.removed) == (root, {}, set())


def test_a_value_equal_to_a_childs_cid_is_left_alone():
    leaf, _ = build({LOW[0]: VALUE})
    root, nodes = build({LOW[0]: VALUE, HIGH[0]: leaf})
    edit = mst.apply(root, {LOW[0]: cid_of(b"new")}, nodes)
    assert edit.root == naive_tree({LOW[0]: cid_of(b"new"), HIGH[0]: leaf})[0]


def test_one_key_needs_only_its_own_paths():
    root, nodes = build(dict.fromkeys(KEYS, VALUE))
    levels = max(map(naive_height, KEYS)) + 1
    for key in KEYS[::37]:
        assert len(load_for(root, [key], nodes)) < 2 * levels
        for wanted, value in ((key, VALUE), (key + "x", None)):
            path = mst.prove(root, wanted, nodes)[1]
            assert mst.prove(root, wanted, {node.cid: node for node in path}) == (value, path)


def test_an_absent_node_is_a_key_error():
    root, nodes = build(dict.fromkeys(KEYS, VALUE))
    with pytest.raises(KeyError):
        mst.apply(root, {LOW[9]: None}, {root: nodes[root]})


@pytest.mark.parametrize(
    "entries", [{"": VALUE}, {"a/\x01U\x00\x00": VALUE}, {"é": VALUE}, {"a" * 1025: VALUE}, {"a/b": b"no"}]
)
def test_bad_keys_and_values_are_refused(entries):
    with pytest.raises(RepoError):
        build(entries)


def entry(key, **fields):
    return {"k": key.encode(), "p": 0, "t": None, "v": link(VALUE)} | fields


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"e": []}, "exactly the fields l and e"),
        ({"l": None, "e": [{}]}, "exactly the fields k"),
        ({"l": 1, "e": []}, "neither null nor a link"),
        ({"l": VALUE, "e": []}, "canonical"),
        ({"l": None, "e": [entry("a", v=VALUE)]}, "canonical"),
        ({"l": None, "e": [entry("a", v=None)]}, "not a link"),
        ({"l": None, "e": [entry("a", k="a")]}, "not bytes"),
        ({"l": None, "e": [entry("a", p=1)]}, "prefix length"),
        ({"l": None, "e": [entry("b"), entry("a")]}, "out of order"),
        ({"l": None, "e": [entry("a"), entry("", p=1)]}, "out of order"),
        ({"l": None, "e": [entry("aa"), entry("ab")]}, "prefix-compressed"),
        ({"l": None, "e": [entry("\n")]}, "printable"),
    ],
)
def test_malformed_nodes(fields, cause):
    blocks = {}
    store_block(fields, blocks)
    with pytest.raises(RepoError, match=cause):
        decode_all(blocks)


def test_a_node_must_hash_to_its_cid():
    with pytest.raises(RepoError, match="does not hash"):
        mst.decode_node(VALUE, mst.EMPTY.block)


def test_walk_refuses_trees_that_are_not_canonical():
    blocks = {}

    def node(left, *entries):
        return store_block({"l": link(left), "e": list(entries)}, blocks)

    for root, cause in [
        (node(node(None, entry(LOW[0]))), "a child but no key"),
        (node(node(None), entry(HIGH[0])), "empty child"),
        (node(node(None, entry(LOW[0])), entry(LOW[1])), "below the lowest level"),
        (node(node(None, entry(LOW[-1])), entry(HIGH[0])), "outside the range"),
        (node(None, entry(HIGH[0], t=link(node(None, entry(LOW[0]))))), "outside the range"),
        (node(node(None, entry(HIGH[0])), entry(HIGH[1])), "does not belong at height 0"),
    ]:
        with pytest.raises(RepoError, match=cause):
            entries_of(root, decode_all(blocks))
