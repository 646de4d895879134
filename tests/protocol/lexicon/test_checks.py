import copy
import json
import random
from urllib.parse import parse_qsl

import pytest

from hold.protocol.lexicon import LexiconError, Lexicons

METHOD, RECORD = "test.hold.method", "test.hold.record"
BODY = {"encoding": "application/json", "schema": {"type": "ref", "ref": "#body"}}
METHOD_DOCUMENT = {
    "lexicon": 1,
    "id": METHOD,
    "defs": {
        "main": {
            "type": "procedure",
            "parameters": {
                "type": "params",
                "required": ["did"],
                "properties": {
                    "did": {"type": "string", "format": "did"},
                    "limit": {"type": "integer", "minimum": 1, "maximum": 100, "default": 50},
                    "reverse": {"type": "boolean"},
                    "ids": {"type": "array", "items": {"type": "integer"}},
                },
            },
            "input": BODY,
            "output": BODY,
        },
        "body": {
            "type": "object",
            "required": ["size"],
            "nullable": ["note"],
            "properties": {
                "size": {"type": "integer"},
                "note": {"type": "string", "maxLength": 4},
                "parts": {"type": "array", "maxLength": 2, "items": {"type": "ref", "ref": "#body"}},
                "extra": {"type": "unknown"},
                "state": {"type": "ref", "ref": "#ready"},
                "either": {"type": "union", "refs": ["#body"]},
            },
        },
        "ready": {"type": "token"},
    },
}
RECORD_DOCUMENT = {
    "lexicon": 1,
    "id": RECORD,
    "defs": {"main": {"type": "record", "key": "tid", "record": {"type": "object", "properties": {}}}},
}
LEXICONS = Lexicons([METHOD_DOCUMENT, RECORD_DOCUMENT])
FULL = {
    "size": 2**53 - 1,
    "note": "éé",
    "parts": [{"size": 1}],
    "extra": {"a": ["b"]},
    "state": f"{METHOD}#ready",
    "either": {"$type": f"{METHOD}#body", "size": 1},
    "unnamed": 1.5,
}


def refusal(check, *arguments):
    with pytest.raises(LexiconError) as caught:
        check(*arguments)
    return str(caught.value)


def test_params_are_typed_and_defaulted():
    pairs = parse_qsl("did=did:a:b&ids=2&other=x&ids=-1&reverse=false&limit=", keep_blank_values=True)
    expected = {"did": "did:a:b", "ids": [2, -1], "reverse": False, "limit": 50}
    assert LEXICONS.parse_params(METHOD, pairs) == expected


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("", "params.did is required"),
        ("did=alice", "params.did must be a DID, not 'alice'"),
        ("did=did:a:b&did=did:a:c", "params.did must be given only once"),
        ("did=did:a:b&limit=0", "params.limit must be at least 1, not 0"),
        ("did=did:a:b&limit=1_0", "params.limit must be an integer, not '1_0'"),
        ("did=did:a:b&reverse=yes", "params.reverse must be true or false, not 'yes'"),
        ("did=did:a:b&ids=1&ids=" + "9" * 5000, f"params.ids[1] must be an integer, not '{'9' * 40}'..."),
    ],
    ids=range(7),
)
def test_bad_params(query, message):
    assert refusal(LEXICONS.parse_params, METHOD, parse_qsl(query)) == message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": True}, "size must be an integer, not true"),
        ({"size": 1.0}, "size must be an integer, not 1.0"),
        ({"size": None}, "size must be an integer, not null"),
        ({"size": 2**53}, "size must be at most 9007199254740991, not 9007199254740992"),
        ({"size": -(10**5000)}, "size must be at least -9007199254740991, not a huge number"),
        ({"note": "ééé"}, "note must have at most 4 bytes, not 6"),
        ({"note": "a\0"}, "note must not contain a NUL character"),
        ({"note": "\ud800"}, "note must not contain a lone surrogate"),
        ({"extra": {"a": [{"\0": 1}]}}, "extra must not contain a NUL character"),
        ({"parts": ["a", "b", "c"]}, "parts must have at most 2 items, not 3"),
        ({"parts": [{"size": 1}, {}]}, "parts[1].size is required"),
        ({"parts": [None]}, "parts[0] must be an object, not null"),
        ({"state": "ready"}, f"state must be '{METHOD}#ready', not 'ready'"),
        ({"either": {"size": 1}}, "either.$type is required, as a string"),
    ],
    ids=range(14),
)
def test_bad_bodies(change, message):
    LEXICONS.check_input(METHOD, FULL)
    assert refusal(LEXICONS.check_input, METHOD, FULL | change) == f"input.{message}"
    assert refusal(LEXICONS.check_output, METHOD, FULL | change) == f"output.{message}"


def test_only_input_drops_nulls():
    value = {"size": 1, "note": None, "parts": [{"size": 2, "parts": None}]}
    assert refusal(LEXICONS.check_output, METHOD, value) == "output.parts[0].parts must be an array, not null"
    LEXICONS.check_input(METHOD, value)
    assert value == {"size": 1, "note": None, "parts": [{"size": 2}]}


def test_deep_nesting_is_refused():
    value = {"size": 1}
    for _ in range(5000):
        value = {"size": 1, "parts": [value]}
    assert refusal(LEXICONS.check_input, METHOD, value) == "input is nested too deeply"


def test_records_need_their_type_and_kind_of_key():
    LEXICONS.check_record(RECORD, {"$type": RECORD}, "3jzfcijpj2z2a")
    assert refusal(LEXICONS.check_record, RECORD, {}) == f"record.$type must be {RECORD}, not null"
    assert (
        refusal(LEXICONS.check_record, RECORD, {"$type": RECORD}, "self") == "rkey must be a TID, not 'self'"
    )
    assert refusal(LEXICONS.check_record, METHOD, {}) == f"{METHOD} is not a record type"
    assert refusal(LEXICONS.check_input, RECORD, {}) == f"{RECORD} is not a method"
    assert refusal(LEXICONS.check_record, "a.b.c", {}) == "no loaded lexicon defines 'a.b.c'"


def damaged(rng, original):
    """A copy with one value, at any depth, replaced."""
    value = parent = json.loads(json.dumps(original))
    while True:
        slot = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not parent[slot] or not isinstance(parent[slot], dict | list) or rng.random() < 0.15:
            parent[slot] = rng.choice([None, True, -1, 1.5, "", "#main", "array", [], [[]], {}, {"$link": 1}])
            return value
        parent = parent[slot]


def test_damaged_documents_and_values_raise_only_lexicon_errors():
    rng = random.Random(1)
    refused = 0
    for _ in range(1500):
        for document, value in ((damaged(rng, METHOD_DOCUMENT), FULL), (METHOD_DOCUMENT, damaged(rng, FULL))):
            try:
                lexicons = Lexicons([document])
                lexicons.parse_params(METHOD, [("did", "did:a:b"), ("ids", "1")])
                lexicons.check_input(METHOD, copy.deepcopy(value))
            except LexiconError:
                refused += 1
    assert refused > 1500


def test_loading_faults_are_named(tmp_path):
    assert refusal(Lexicons, [RECORD_DOCUMENT] * 2) == f"{RECORD} is defined twice"
    assert "absent is not a directory" in refusal(Lexicons.from_directories, tmp_path / "absent")
    (tmp_path / "broken.json").write_text("{")
    assert "broken.json is not JSON" in refusal(Lexicons.from_directories, tmp_path)


def test_bundled_lexicons():
    lexicons = Lexicons.bundled()
    assert lexicons is Lexicons.bundled()
    assert "io.atcr.hold.layer" in lexicons
    assert lexicons.definition("io.atcr.hold.getQuota")["type"] == "query"
