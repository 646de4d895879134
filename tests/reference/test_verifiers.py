"""The verifiers accept what the reference PDS writes, and reject it once damaged."""

import asyncio
import base64
import hashlib
import io
import json
import secrets
from types import SimpleNamespace
from urllib.parse import urlencode

import aiohttp
import dag_cbor
import libipld
import pytest

from hold.protocol.repo.keys import PrivateKey
from tests.support.directory import Directory
from tests.support.reference import Rejected

NOTES = "com.example.note"
FRAME_COUNT = 7  # identity, account, commit and sync for a new account, then three commits.
RECORDS = {f"{NOTES}/k{n}": {"$type": NOTES, "n": n} for n in range(2, 40)} | {
    f"{NOTES}/k1": {"$type": NOTES, "n": -1},
    f"{NOTES}/new": {"$type": NOTES, "n": 99},
}


def write(action, rkey, n=None):
    value = {} if n is None else {"value": {"$type": NOTES, "n": n}}
    return {"$type": f"com.atproto.repo.applyWrites#{action}", "collection": NOTES, "rkey": rkey} | value


async def record_history(pds):
    account, stranger = await pds.create_account(), await pds.create_account()
    for writes in (
        [write("create", f"k{n}", n) for n in range(40)],
        [write("delete", "k0"), write("update", "k1", -1)],
    ):
        await pds.call(
            "com.atproto.repo.applyWrites", account=account, body={"repo": account.did, "writes": writes}
        )
    await pds.put_record(account, NOTES, "new", {"n": 99})
    frames = []
    url = f"{pds.url}/xrpc/com.atproto.sync.subscribeRepos?cursor=0"
    async with aiohttp.ClientSession() as session, session.ws_connect(url) as socket:
        while len(frames) < FRAME_COUNT:
            frame = await socket.receive_bytes(timeout=30)
            if account.did.encode() in frame:
                frames.append(frame)
    return SimpleNamespace(
        did=account.did,
        key=await pds.did_key(account),
        wrong_key=await pds.did_key(stranger),
        frames=frames,
        car=await pds.call("com.atproto.sync.getRepo", params={"did": account.did}),
    )


@pytest.fixture(scope="module")
def repo(reference_pds):
    return asyncio.run(record_history(reference_pds))


def split_car(car):
    """The header and each block, still with their length prefixes."""
    stream, sections = io.BytesIO(car), []
    while (start := stream.tell()) < len(car):
        length, shift, byte = 0, 0, 0x80
        while byte & 0x80:
            byte = stream.read(1)[0]
            length, shift = length | (byte & 0x7F) << shift, shift + 7
        sections.append(car[start : stream.seek(length, io.SEEK_CUR)])
    return sections


def without_record(car, record):
    return b"".join(section for section in split_car(car) if not section.endswith(dag_cbor.encode(record)))


def body_of(frame):
    header = dag_cbor.encode(libipld.decode_dag_cbor_multi(frame)[0])
    return dag_cbor.decode(frame[len(header) :])


def commit_frame(body):
    return dag_cbor.encode({"op": 1, "t": "#commit"}) + dag_cbor.encode(body)


async def test_export(reference, repo):
    assert await reference.verify_repo(repo.car, repo.did, repo.key) == RECORDS


async def test_damaged_export(reference, repo):
    record = RECORDS[f"{NOTES}/new"]
    forged = repo.car.replace(dag_cbor.encode(record), dag_cbor.encode(record | {"n": 98}))
    for car, key, fault in (
        (repo.car, repo.wrong_key, "Invalid signature"),
        (without_record(repo.car, record), repo.key, "missing leaf"),
        (forged, repo.key, "Not a valid CID for bytes"),
    ):
        with pytest.raises(Rejected, match=fault):
            await reference.verify_repo(car, repo.did, key)


async def test_proofs(reference, reference_pds, repo):
    async def proof(rkey):
        params = {"did": repo.did, "collection": NOTES, "rkey": rkey}
        return await reference_pds.call("com.atproto.sync.getRecord", params=params)

    path = f"{NOTES}/k7"
    present = await proof("k7")
    assert await reference.verify_proof(present, repo.did, repo.key, path) == RECORDS[path]
    assert await reference.verify_proof(await proof("k0"), repo.did, repo.key, f"{NOTES}/k0") is None
    with pytest.raises(Rejected, match="Invalid signature"):
        await reference.verify_proof(present, repo.did, repo.wrong_key, path)
    with pytest.raises(Rejected, match="block not found"):
        await reference.verify_proof(without_record(present, RECORDS[path]), repo.did, repo.key, path)


async def test_frames(reference, repo):
    messages = await reference.verify_frames(repo.frames, repo.did, repo.key)
    assert [message["kind"] for message in messages] == [
        "identity",
        "account",
        "commit",
        "sync",
        *["commit"] * 3,
    ]
    assert [len(message["ops"]) for message in messages[-3:]] == [40, 2, 1]


DAMAGE = {
    "undoing the ops": lambda body: body | {"ops": body["ops"][:1]},
    "prevData is missing": lambda body: {key: value for key, value in body.items() if key != "prevData"},
    "prevData is not": lambda body: body | {"prevData": body["commit"]},
    "block not found": lambda body: body | {"blocks": without_record(body["blocks"], RECORDS[f"{NOTES}/k1"])},
    "datetime": lambda body: body | {"time": "yesterday"},
    "seq 1 does not rise": lambda body: body | {"seq": 1},
}


@pytest.mark.parametrize("fault", DAMAGE)
async def test_damaged_frame(reference, repo, fault):
    damaged = commit_frame(DAMAGE[fault](body_of(repo.frames[5])))
    with pytest.raises(Rejected, match=f"frame 1: .*{fault}"):
        await reference.verify_frames([repo.frames[4], damaged], repo.did, repo.key)


async def test_frame_without_its_tree_nodes(reference, repo):
    body = body_of(repo.frames[5])
    node_start = b"\xa2\x61e"  # A map of two fields, of which the first is "e".
    blocks = b"".join(section for section in split_car(body["blocks"]) if node_start not in section[:42])
    with pytest.raises(Rejected, match="block not found"):
        await reference.verify_frames([commit_frame(body | {"blocks": blocks})], repo.did, repo.key)


async def test_frames_with_a_gap_or_the_wrong_key(reference, repo):
    with pytest.raises(Rejected, match="since is"):
        await reference.verify_frames(repo.frames[4::2], repo.did, repo.key)
    with pytest.raises(Rejected, match="invalid signature"):
        await reference.verify_frames(repo.frames, repo.did, repo.wrong_key)


async def test_firehose(reference, reference_pds, repo):
    cursor = body_of(repo.frames[4])["seq"]
    events = await reference.follow_firehose(reference_pds.url, cursor, 3, reference_pds.plc_url)
    assert [(event["event"], event["path"], event.get("record")) for event in events] == [
        ("delete", f"{NOTES}/k0", None),
        ("update", f"{NOTES}/k1", RECORDS[f"{NOTES}/k1"]),
        ("create", f"{NOTES}/new", RECORDS[f"{NOTES}/new"]),
    ]


async def test_firehose_signed_by_another_key(reference, reference_pds, repo):
    async with Directory() as directory:
        directory.register(PrivateKey.generate(), did=repo.did)
        with pytest.raises(Rejected, match="Invalid signature"):
            await reference.follow_firehose(
                reference_pds.url, body_of(repo.frames[4])["seq"], 1, directory.url
            )


async def test_lexicons(reference, tmp_path):
    def save(field):
        record = {"type": "object", "required": ["n"], "properties": {"n": field}}
        lexicon = {
            "lexicon": 1,
            "id": NOTES,
            "defs": {"main": {"type": "record", "key": "any", "record": record}},
        }
        (tmp_path / "note.json").write_text(json.dumps(lexicon))

    save({"type": "integer"})
    assert await reference.verify_lexicons(tmp_path, RECORDS.values()) == [NOTES]
    with pytest.raises(Rejected, match="must be an integer"):
        await reference.verify_lexicons(tmp_path, [{"$type": NOTES, "n": "one"}])
    for field, fault in (({"type": "float"}, "note.json"), ({"type": "ref", "ref": "#gone"}, "not found")):
        save(field)
        with pytest.raises(Rejected, match=fault):
            await reference.verify_lexicons(tmp_path)


async def test_record_helpers(reference_pds):
    account = await reference_pds.create_account()
    params = {"repo": account.did, "collection": NOTES}
    for rkey in "ab":
        await reference_pds.put_record(account, NOTES, rkey, {"n": 1})
    await reference_pds.delete_record(account, NOTES, "a")
    listed = await reference_pds.call("com.atproto.repo.listRecords", params=params)
    assert [record["uri"] for record in listed["records"]] == [f"at://{account.did}/{NOTES}/b"]
    await reference_pds.deactivate(account)
    status = await reference_pds.call("com.atproto.sync.getRepoStatus", params={"did": account.did})
    assert status["status"] == "deactivated"


async def test_oauth_provider_serves_its_sign_in_page(reference_pds):
    redirect = {"redirect_uri": "http://127.0.0.1/callback", "scope": "atproto"}
    client = {"client_id": f"http://localhost?{urlencode(redirect)}"}
    challenge = base64.urlsafe_b64encode(hashlib.sha256(secrets.token_bytes()).digest()).decode().rstrip("=")
    form = {
        "response_type": "code",
        "code_challenge": challenge,
        "code_challenge_method": "S256",
        "state": "s",
    }
    navigation = {"Sec-Fetch-Mode": "navigate", "Sec-Fetch-Dest": "document", "Sec-Fetch-Site": "none"}
    async with aiohttp.ClientSession(reference_pds.url, raise_for_status=True) as session:
        pushed = await (await session.post("/oauth/par", data=client | redirect | form)).json()
        params = client | {"request_uri": pushed["request_uri"]}
        page = await session.get("/oauth/authorize", params=params, headers=navigation, allow_redirects=False)
        assert "__authorizeData" in await page.text()
