"""Whole frames of `com.atproto.sync.subscribeRepos`, as sync 1.1 has them: a header, then a body.

libipld encodes any bytes that parse as a CID as a link. That cannot happen to the CAR file in a frame: its first
byte is its header's length, 58, and no CID starts with that.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from hold.base.did import Did
from hold.protocol.repo.car import write_car
from hold.protocol.repo.cbor import encode_plain
from hold.protocol.repo.commit import Commit


class Op(NamedTuple):
    """`action` is create, update or delete. A delete has no `cid`, and a create no `prev`."""

    action: str
    path: str
    cid: bytes | None
    prev: bytes | None


def commit_frame(
    seq: int,
    time: str,
    commit: Commit,
    since: str | None,
    prev_data: bytes | None,
    ops: Iterable[Op],
    blocks: Iterable[tuple[bytes, bytes]],
) -> bytes:
    """`blocks` are the written records and the proof; the commit's own block is added here.

    The caller keeps a commit within the protocol's limits on ops and bytes.
    """
    body = {
        "seq": seq,
        "time": time,
        "repo": commit.did,
        "commit": commit.cid,
        "rev": commit.rev,
        "since": since,
        "ops": [_op_fields(op) for op in ops],
        "blocks": write_car(commit.cid, [(commit.cid, commit.block), *blocks]),
        "blobs": [],
        "rebase": False,
        "tooBig": False,
    }
    if prev_data is not None:
        body["prevData"] = prev_data
    return _message("#commit", body)


def sync_frame(seq: int, time: str, commit: Commit) -> bytes:
    car = write_car(commit.cid, [(commit.cid, commit.block)])
    return _message("#sync", {"seq": seq, "time": time, "did": commit.did, "rev": commit.rev, "blocks": car})


def identity_frame(seq: int, time: str, did: Did, handle: str | None) -> bytes:
    body = {"seq": seq, "time": time, "did": did}
    if handle is not None:
        body["handle"] = handle
    return _message("#identity", body)


def account_frame(seq: int, time: str, did: Did) -> bytes:
    return _message("#account", {"seq": seq, "time": time, "did": did, "active": True})


def info_frame(name: str, message: str) -> bytes:
    return _message("#info", {"name": name, "message": message})


def error_frame(error: str, message: str) -> bytes:
    return encode_plain({"op": -1}) + encode_plain({"error": error, "message": message})


def _message(type_name: str, body: dict[str, Any]) -> bytes:
    return encode_plain({"op": 1, "t": type_name}) + encode_plain(body)


def _op_fields(op: Op) -> dict[str, Any]:
    action, path, cid, prev = op
    if prev is None:
        return {"cid": cid, "path": path, "action": action}
    return {"cid": cid, "path": path, "prev": prev, "action": action}
