"""Helpers for the tests that call a hold over XRPC."""

import asyncio
import io
import os
import socket
import stat
from contextlib import asynccontextmanager, suppress

import dag_cbor

from hold.base.digest import digest_of
from hold.protocol.repo.car import read_car
from tests.support.callers import Caller, Image, Refused, descriptor
from tests.support.images import MANIFEST

KB = 1024
MB = 1024 * KB
NOTES = "test.hold.note"
TIERS = {
    "tiers": {"small": "1MB", "medium": "20MB", "large": "unlimited"},
    "defaults": {"new_crew_tier": "medium"},
}


def decode_frame(frame):
    """The header and the body, as dag-cbor reads them."""
    stream = io.BytesIO(frame)
    return dag_cbor.decode(stream, allow_concat=True), dag_cbor.decode(stream)


def car_blocks(car):
    """Every (cid, block), repeats included."""
    return list(read_car(io.BytesIO(car))[1])


def signer(hold):
    return hold.app.key.public.did_key


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


class TokenHolder(Caller):
    """Sends one token with every request, as an AppView does."""

    def __init__(self, target, did, token):
        super().__init__(target, key=token, did=did)

    def token(self, lxm=None):
        return self.key


async def export(hold, **fields):
    return await hold.anonymous.call("com.atproto.sync.getRepo", did=hold.did, **fields)


async def values(hold, collection):
    return [record["value"] for record in await hold.records(collection)]


async def write_notes(hold, count, size, start=0):
    """One change of the repo, with records of any size."""
    async with hold.app.repo.write() as change:
        for number in range(start, start + count):
            note = {"$type": NOTES, "text": f"{number}".ljust(size, ".")}
            change.writes[f"{NOTES}/{number:06}"] = dag_cbor.encode(note)


async def push_index(user, *children, repository="app", digest=None, **fields):
    index = Image((), b"", digest or digest_of("".join(child.digest for child in children).encode()))
    manifest = {
        "mediaType": "application/vnd.oci.image.index.v1+json",
        "manifests": [
            descriptor(b"", MANIFEST)
            | {"digest": child.digest, "platform": {"os": "linux", "architecture": "arm64"}}
            for child in children
        ],
    }
    await user.notify(index, repository, manifest=manifest, **fields)
    return index


async def start_upload(user, name="uploads/temp-1"):
    return (await user.call("initiateUpload", digest=name))["uploadId"]


async def outcome(awaitable):
    """The status and the name of the error, or else "ok"."""
    try:
        await awaitable
    except Refused as refused:
        return refused.kind
    return "ok"


async def http_error(request):
    async with request as response:
        return response.status, (await response.json())["error"]


@asynccontextmanager
async def unchanged(hold):
    """The block leaves the head, the stored blobs and the open uploads as they were."""

    async def state():
        uploads = await hold.app.db.all(
            """SELECT id, (SELECT SUM(size) FROM upload_parts WHERE upload_id = id AND size > 0)
               FROM uploads ORDER BY id"""
        )
        return await hold.head(), await hold.stored(), [tuple(row) for row in uploads]

    before = await state()
    yield
    assert await state() == before


@asynccontextmanager
async def raw_request(hold, line, headers=None):
    """A connection with a small window, on which a request's head has been sent."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.connect(("127.0.0.1", hold.settings.server.port))
    reader, writer = await asyncio.open_connection(sock=connection)
    fields = "".join(f"{name}: {value}\r\n" for name, value in {"Host": "hold", **(headers or {})}.items())
    writer.write(f"{line} HTTP/1.1\r\n{fields}\r\n".encode("latin-1"))
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


def server_has_open(transport):
    """Whether the hold, which runs in this process, still has its end of a client's connection."""
    client = transport.get_extra_info("sockname")
    for name in os.listdir("/dev/fd"):
        with suppress(OSError):
            if stat.S_ISSOCK(os.fstat(int(name)).st_mode):
                with socket.socket(fileno=os.dup(int(name))) as end:
                    if end.getpeername() == client:
                        return True
    return False
