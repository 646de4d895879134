"""Callers of a running hold, over real HTTP with real tokens. Every answer is checked against its lexicon."""

import json
import os
from dataclasses import dataclass
from functools import cache

from hold.base.clock import HOUR
from hold.base.digest import digest_of
from hold.protocol.identity.tokens import mint_token
from hold.protocol.lexicon import Lexicons
from tests.support.needs import VECTORS

LAYER_TYPE = "application/vnd.oci.image.layer.v1.tar+gzip"
OWN_METHOD = object()
_ATPROTO_PROCEDURES = {"com.atproto.repo.deleteRecord"}


@cache
def atproto_lexicons():
    directory = VECTORS / "atproto-lexicons" / "lexicons"
    return Lexicons.from_directories(directory) if directory.exists() else Lexicons([])


class Refused(Exception):
    def __init__(self, status, body, headers):
        super().__init__(f"{status} {body}")
        self.status, self.body, self.headers = status, body, headers
        self.error, self.message = body["error"], body["message"]

    @property
    def kind(self):
        return self.status, self.error


def descriptor(data, media_type=LAYER_TYPE):
    return {"digest": digest_of(data), "size": len(data), "mediaType": media_type}


@dataclass(frozen=True)
class Image:
    """`layers` and `config` are bytes. `digest` is the manifest's."""

    layers: tuple
    config: bytes
    digest: str

    @classmethod
    def of(cls, *layers, config=None):
        config = os.urandom(40) if config is None else config
        return cls(layers, config, digest_of(cls(layers, config, "").data))

    @property
    def data(self):
        """The manifest's own bytes."""
        return json.dumps({"schemaVersion": 2, **self.manifest}).encode()

    @property
    def blobs(self):
        return {digest_of(data): data for data in (*self.layers, self.config)}

    @property
    def manifest(self):
        return {
            "mediaType": "application/vnd.oci.image.manifest.v1+json",
            "config": descriptor(self.config, "application/vnd.oci.image.config.v1+json"),
            "layers": [descriptor(layer) for layer in self.layers],
        }


class Caller:
    """With no key, an anonymous one. `target` has `url`, `did`, `clock` and `http`."""

    def __init__(self, target, key=None, did=None):
        self.target, self.key = target, key
        self.did = did or (key and key.public.did_key)

    def token(self, lxm=None):
        return mint_token(
            self.key,
            audience=self.target.did,
            now=self.target.clock.now(),
            issuer=self.did,
            method=lxm,
            lifetime=HOUR,
        )

    def request(self, method, fields=None, *, lxm=OWN_METHOD, headers=None, verb=None, data=None):
        """The raw response, as a context manager. A bare method name is one of io.atcr.hold."""
        nsid = _nsid(method)
        authorization = (
            {"Authorization": f"Bearer {self.token(nsid if lxm is OWN_METHOD else lxm)}"} if self.key else {}
        )
        options = {"headers": authorization | (headers or {})}
        if data is not None:
            options["data"] = data
        elif _is_procedure(nsid):
            options["json"] = fields or None
        else:
            options["params"] = _query(fields or {})
        verb = verb or ("POST" if _is_procedure(nsid) else "GET")
        return self.target.http.request(verb, f"{self.target.url}/xrpc/{nsid}", **options)

    async def send(self, method, fields=None, **options):
        """JSON or bytes. Raises Refused."""
        async with self.request(method, fields, **options) as response:
            if response.content_type != "application/json":
                response.raise_for_status()
                return await response.read()
            body = await response.json()
            if response.status >= 400:
                raise Refused(response.status, body, response.headers)
        nsid = _nsid(method)
        for lexicons in (Lexicons.bundled(), atproto_lexicons()):
            if nsid in lexicons and nsid != "com.atproto.sync.getBlob":
                lexicons.check_output(nsid, body)
        return body

    async def call(self, method, /, **fields):
        return await self.send(method, fields)

    async def refused(self, method, /, **fields):
        return await refusal(self.send(method, fields))

    async def put_part(self, upload_id, number, data):
        target = await self.call("getPartUploadUrl", uploadId=upload_id, partNumber=number)
        async with self.target.http.put(target["url"], data=data) as response:
            if response.status >= 400:
                raise Refused(response.status, await response.json(), response.headers)
            return {"partNumber": number, "etag": response.headers["ETag"]}

    async def upload(self, data, name=None):
        digest = digest_of(data)
        upload_id = (await self.call("initiateUpload", digest=name or digest))["uploadId"]
        parts = [await self.put_part(upload_id, 1, data)]
        await self.call("completeUpload", uploadId=upload_id, digest=digest, parts=parts)
        return digest

    async def blob_url(self, digest, method="GET", owner=None):
        did = owner or self.did or self.target.did
        return (await self.call("com.atproto.sync.getBlob", did=did, cid=digest, method=method))["url"]

    async def exists(self, digest):
        try:
            await self.blob_url(digest, "HEAD")
        except Refused as refused:
            if refused.error != "BlobNotFound":
                raise
            return False
        return True

    async def download(self, digest, owner=None):
        async with self.target.http.get(
            await self.blob_url(digest, owner=owner), raise_for_status=True
        ) as response:
            return await response.read()

    async def upload_missing(self, image):
        for digest, data in image.blobs.items():
            if not await self.exists(digest):
                await self.upload(data)

    async def notify(self, image, repository="app", **fields):
        push = {"userDid": self.did, "manifestDigest": image.digest, "manifest": image.manifest}
        return await self.call("notifyManifest", **push | {"repository": repository, **fields})

    async def push(self, *layers, config=None, repository="app", **fields):
        """As an AppView does: check each blob, upload what is missing, notify."""
        image = Image.of(*layers, config=config)
        await self.upload_missing(image)
        await self.notify(image, repository, **fields)
        return image

    def uri(self, digest):
        return f"at://{self.did}/io.atcr.manifest/{digest.removeprefix('sha256:')}"

    async def delete(self, image, **fields):
        return await self.call("deleteLayerRecords", manifest=self.uri(image.digest), **fields)

    async def restore(self, image, **fields):
        return await self.call("restoreManifest", manifest=self.uri(image.digest), **fields)

    async def trash(self, **fields):
        """The reason for each manifest in the trash, by its digest."""
        listed = (await self.call("listTrash", **fields))["manifests"]
        return {"sha256:" + entry["manifest"].rpartition("/")[2]: entry["reason"] for entry in listed}

    async def can_pull(self, image):
        """Whether every blob is served. One that is served must have the right bytes."""
        try:
            for digest, data in image.blobs.items():
                assert await self.download(digest) == data
        except Refused as refused:
            assert refused.error == "BlobNotFound", refused
            return False
        return True

    async def quota(self):
        return await self.call("getQuota", userDid=self.did)

    async def used(self):
        return (await self.quota())["used"]


async def refusal(awaitable):
    try:
        answer = await awaitable
    except Refused as refused:
        return refused
    raise AssertionError(f"expected a refusal, got {answer!r}")


def _nsid(method):
    return method if "." in method else f"io.atcr.hold.{method}"


def _is_procedure(nsid):
    ours = Lexicons.bundled()
    return nsid in _ATPROTO_PROCEDURES or (nsid in ours and ours.definition(nsid)["type"] == "procedure")


def _query(fields):
    values = ((name, value if isinstance(value, list) else [value]) for name, value in fields.items())
    return [(name, str(v).lower() if isinstance(v, bool) else str(v)) for name, many in values for v in many]
