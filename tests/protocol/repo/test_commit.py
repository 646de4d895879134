from dataclasses import replace
from io import BytesIO
from itertools import count

import dag_cbor
import libipld
import pytest

from hold.protocol.lexicon import Lexicons
from hold.protocol.repo import frames
from hold.protocol.repo.car import read_car
from hold.protocol.repo.cbor import encode_plain, to_json
from hold.protocol.repo.cid import cid_of
from hold.protocol.repo.commit import decode_commit, sign_commit, verify_commit
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.keys import PrivateKey
from hold.protocol.repo.syntax import make_tid
from tests.protocol.repo.helpers import link
from tests.support.needs import vectors

DID, REV, DATA, TIME = "did:web:hold.test", make_tid(10**15), cid_of(b"tree"), "2026-01-01T00:00:00.000Z"
KEY = PrivateKey.generate()
COMMIT = sign_commit(DID, REV, DATA, KEY)
UNSIGNED = {"did": DID, "rev": REV, "data": link(DATA), "prev": None, "version": 3}


def test_commits_agree_with_dag_cbor():
    assert COMMIT.block == dag_cbor.encode(UNSIGNED | {"sig": COMMIT.sig})
    assert KEY.public.verify(dag_cbor.encode(UNSIGNED), COMMIT.sig)
    assert decode_commit(COMMIT.block) == COMMIT


def test_only_the_signed_fields_and_the_right_key_verify():
    assert verify_commit(COMMIT, KEY.public)
    assert not verify_commit(COMMIT, PrivateKey.generate().public)
    assert not verify_commit(replace(COMMIT, data=cid_of(b"other")), KEY.public)


def test_a_foreign_commit_may_have_a_prev():
    fields = UNSIGNED | {"prev": link(DATA)}
    block = dag_cbor.encode(fields | {"sig": KEY.sign(dag_cbor.encode(fields))})
    assert verify_commit(decode_commit(block), KEY.public)


def test_a_signature_that_parses_as_a_cid_stays_bytes():
    commits = (sign_commit(DID, make_tid(instant), DATA, KEY) for instant in count())
    commit = next(commit for commit in commits if encode_plain(commit.sig).startswith(b"\xd8\x2a"))
    assert commit.block == dag_cbor.encode(UNSIGNED | {"rev": commit.rev, "sig": commit.sig})
    assert verify_commit(decode_commit(commit.block), KEY.public)
    with pytest.raises(RepoError, match="canonical"):
        decode_commit(encode_plain(libipld.decode_dag_cbor(commit.block)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version"),
        ({"did": "alice"}, "did is not"),
        ({"rev": 1}, "rev is not"),
        ({"data": None}, "data is not"),
        ({"data": DATA}, "canonical"),
        ({"prev": ""}, "prev is neither"),
        ({"sig": b"short"}, "64 bytes"),
        ({"more": 1}, "exactly the fields"),
    ],
)
def test_malformed_commits(change, cause):
    with pytest.raises(RepoError, match=cause):
        decode_commit(dag_cbor.encode(UNSIGNED | {"sig": COMMIT.sig} | change))


def split(frame):
    """The header as dag-cbor reads it, and the body's bytes."""
    stream = BytesIO(frame)
    return dag_cbor.decode(stream, allow_concat=True), stream.read()


def test_commit_frame():
    record = (cid_of(b"\xa0"), b"\xa0")
    ops = [frames.Op("create", "a.b.c/1", record[0], None), frames.Op("delete", "a.b.c/2", None, DATA)]
    header, body = split(frames.commit_frame(7, TIME, COMMIT, make_tid(1), DATA, ops, [record]))
    fields = dag_cbor.decode(body)
    root, blocks = read_car(BytesIO(fields.pop("blocks")))
    assert header == {"op": 1, "t": "#commit"}
    assert (root, list(blocks)) == (COMMIT.cid, [(COMMIT.cid, COMMIT.block), record])
    assert fields == {
        "seq": 7,
        "time": TIME,
        "repo": DID,
        "commit": link(COMMIT.cid),
        "rev": REV,
        "since": make_tid(1),
        "prevData": link(DATA),
        "ops": [
            {"action": "create", "path": "a.b.c/1", "cid": link(record[0])},
            {"action": "delete", "path": "a.b.c/2", "cid": None, "prev": link(DATA)},
        ],
        "blobs": [],
        "rebase": False,
        "tooBig": False,
    }


@pytest.mark.parametrize(
    ("type_name", "frame"),
    [
        ("#commit", frames.commit_frame(1, TIME, COMMIT, None, None, [], [])),
        ("#sync", frames.sync_frame(1, TIME, COMMIT)),
        ("#identity", frames.identity_frame(1, TIME, DID, None)),
        ("#identity", frames.identity_frame(1, TIME, DID, "hold.test")),
        ("#account", frames.account_frame(1, TIME, DID)),
        ("#info", frames.info_frame("OutdatedCursor", "too old")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_frames_satisfy_the_public_lexicon(type_name, frame):
    header, body = split(frame)
    assert header == {"op": 1, "t": type_name}
    lexicons = Lexicons.from_directories(vectors("atproto-lexicons/lexicons"))
    lexicons.check_message("com.atproto.sync.subscribeRepos", type_name, to_json(body))


def test_error_frame():
    header, body = split(frames.error_frame("FutureCursor", "too new"))
    assert (header, dag_cbor.decode(body)) == ({"op": -1}, {"error": "FutureCursor", "message": "too new"})
