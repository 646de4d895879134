import dag_cbor
import pytest

from hold.protocol.repo.cbor import MAX_DEPTH, decode_plain, encode_plain, from_json, to_json
from hold.protocol.repo.cid import cid_of, format_cid, parse_cid
from hold.protocol.repo.errors import RepoError
from tests.protocol.repo.helpers import interop, link, unbase64

CID = cid_of(b"")


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


def test_public_fixtures():
    for case in interop("data-model/data-model-fixtures.json"):
        block = unbase64(case["cbor_base64"])
        assert from_json(case["json"]) == block
        assert to_json(block) == case["json"]
        assert format_cid(cid_of(block)) == case["cid"]
        assert parse_cid(case["cid"]) == cid_of(block)


def test_public_valid_and_invalid_data():
    for case in interop("data-model/data-model-valid.json"):
        assert to_json(from_json(case["json"])) == case["json"]
    for case in interop("data-model/data-model-invalid.json"):
        with pytest.raises(RepoError):
            from_json(case["json"])


def test_bytes_that_look_like_a_cid_stay_bytes():
    block = dag_cbor.encode({"a": CID, "bb": [link(CID), "é" * 200, 70000, -5, CID], "c": link(CID)})
    value = to_json(block)
    assert unbase64(value["a"]["$bytes"]) == CID
    assert value["c"] == {"$link": format_cid(CID)}
    assert value["bb"] == [value["c"], "é" * 200, 70000, -5, value["a"]]
    assert from_json(value) == block


def test_encoders_agree_with_dag_cbor():
    value = {"é": [True, None, 2**53 - 1], "z": "x" * 70000, "aa": list(range(300)), "k" * 30: {}}
    assert encode_plain(value) == from_json(value) == dag_cbor.encode(value)
    assert decode_plain(dag_cbor.encode(value)) == value


@pytest.mark.parametrize(
    "item",
    [2**53, -(2**53), float("nan"), float("inf"), "\ud800", b"", {1: 2}, {"$bytes": "!"}, nested(MAX_DEPTH)],
)
def test_from_json_refuses(item):
    with pytest.raises(RepoError):
        from_json({"a": item})


@pytest.mark.parametrize("value", [{"a": 1.5}, {"a": 2**63}, nested(MAX_DEPTH + 1)])
def test_to_json_refuses(value):
    with pytest.raises(RepoError):
        to_json(encode_plain(value))


@pytest.mark.parametrize(
    "text", ["", "é", "sha256:00", format_cid(CID[:-1]), format_cid(CID + b"x"), format_cid(CID[2:])]
)
def test_parse_cid_refuses(text):
    with pytest.raises(RepoError, match="not a CID"):
        parse_cid(text)
