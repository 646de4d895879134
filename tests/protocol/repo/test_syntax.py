import random

import pytest

from hold.protocol.repo import syntax
from hold.protocol.repo.errors import RepoError
from tests.support.needs import vectors

CHECKS = {
    "atidentifier": syntax.is_at_identifier,
    "aturi": syntax.is_at_uri,
    "cid": syntax.is_cid,
    "datetime": syntax.is_datetime,
    "did": syntax.is_did,
    "handle": syntax.is_handle,
    "language": syntax.is_language,
    "nsid": syntax.is_nsid,
    "recordkey": syntax.is_record_key,
    "tid": syntax.is_tid,
    "uri": syntax.is_uri,
}


def examples(pattern):
    files = vectors("atproto-interop/syntax").glob(pattern)
    lines = [line for file in files for line in file.read_text("utf-8").split("\n")]
    found = [line for line in lines if line and not line.startswith("#")]
    assert found
    return found


@pytest.mark.parametrize("kind", CHECKS)
def test_public_examples(kind):
    check, valid = CHECKS[kind], examples(f"{kind}_*_valid.txt")
    assert [text for text in valid if not check(text)] == []
    assert [text for text in examples(f"{kind}_*_invalid.txt") if check(text)] == []
    assert [text for text in valid if check(text + "\n")] == []


@pytest.mark.parametrize(
    "text", ["2025-02-29T00:00:00Z", "2025-01-01T24:00:00Z", "\u0662025-01-01T00:00:00Z"]
)
def test_impossible_datetimes(text):
    assert not syntax.is_datetime(text)


def test_tids_round_trip_and_sort_by_time():
    rng = random.Random(1)
    instants = sorted({0, 2**53 - 1, *(rng.getrandbits(rng.randint(1, 53)) for _ in range(500))})
    tids = [syntax.make_tid(instant) for instant in instants]
    assert tids == sorted(tids)
    assert [syntax.tid_microseconds(tid) for tid in tids] == instants


def test_tid_of_a_known_instant():
    assert syntax.tid_microseconds("3jzfcijpj2z2a") == 1688137381887007
    assert syntax.make_tid(1688137381887007) == "3jzfcijpj2z22"


def test_bad_tids_are_refused():
    for instant in (-1, 2**53):
        with pytest.raises(RepoError, match="cannot hold"):
            syntax.make_tid(instant)
    with pytest.raises(RepoError, match="not a TID"):
        syntax.tid_microseconds("self")


def test_hashed_key():
    assert syntax.hashed_key("abc") == "xj4bnp4pahh6uqkbidpf3lrcem"
