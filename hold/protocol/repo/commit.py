"""Signed commits of repo version 3.

The signature is spliced in as a byte string, since libipld would write some signatures as links.
"""

from dataclasses import dataclass

from hold.base.did import Did, is_did
from hold.protocol.repo.cbor import decode_plain, encode_bytes, encode_plain
from hold.protocol.repo.cid import cid_of, is_binary_cid
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.keys import PrivateKey, PublicKey
from hold.protocol.repo.syntax import is_tid

_VERSION = 3
_FIELDS = frozenset({"did", "rev", "sig", "data", "prev", "version"})
_MAP_OF_FIVE, _MAP_OF_SIX = b"\xa5", b"\xa6"
_SIG_NAME = encode_plain("sig")


@dataclass(frozen=True, slots=True)
class Commit:
    did: Did
    rev: str
    data: bytes
    sig: bytes
    cid: bytes
    block: bytes


def sign_commit(did: Did, rev: str, data: bytes, key: PrivateKey) -> Commit:
    before, after = _fields_around_sig(did, rev, data, None)
    sig = key.sign(_unsigned(before, after))
    block = _signed(before, sig, after)
    return Commit(did, rev, data, sig, cid_of(block), block)


def decode_commit(block: bytes) -> Commit:
    """Check the form of a commit. Its signature is for `verify_commit`."""
    fields = decode_plain(block)
    if not isinstance(fields, dict) or fields.keys() != _FIELDS:
        raise RepoError("a commit must have exactly the fields did, version, data, rev, prev and sig")
    did, rev, data, prev, sig = (fields[name] for name in ("did", "rev", "data", "prev", "sig"))
    if fields["version"] != _VERSION:
        raise RepoError(f"the commit's version is not {_VERSION}")
    if not isinstance(did, str) or not is_did(did):
        raise RepoError("the commit's did is not a DID")
    if not isinstance(rev, str) or not is_tid(rev):
        raise RepoError("the commit's rev is not a TID")
    if not is_binary_cid(data):
        raise RepoError("the commit's data is not a link")
    if prev is not None and not is_binary_cid(prev):
        raise RepoError("the commit's prev is neither null nor a link")
    if not isinstance(sig, bytes) or len(sig) != 64:
        raise RepoError("the commit's sig is not 64 bytes")
    before, after = _fields_around_sig(did, rev, data, prev)
    if _signed(before, sig, after) != block:
        raise RepoError("the commit is not in canonical form")
    return Commit(did, rev, data, sig, cid_of(block), block)


def verify_commit(commit: Commit, public_key: PublicKey) -> bool:
    prev = decode_plain(commit.block)["prev"]
    unsigned = _unsigned(*_fields_around_sig(commit.did, commit.rev, commit.data, prev))
    return public_key.verify(unsigned, commit.sig)


def _fields_around_sig(did: Did, rev: str, data: bytes, prev: bytes | None) -> tuple[bytes, bytes]:
    """The encoded fields that sort before `sig`, and those after it."""
    before = encode_plain({"did": did, "rev": rev})
    after = encode_plain({"data": data, "prev": prev, "version": _VERSION})
    return before[1:], after[1:]


def _unsigned(before: bytes, after: bytes) -> bytes:
    return _MAP_OF_FIVE + before + after


def _signed(before: bytes, sig: bytes, after: bytes) -> bytes:
    return _MAP_OF_SIX + before + _SIG_NAME + encode_bytes(sig) + after
