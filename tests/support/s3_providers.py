"""Proxies in front of SeaweedFS that behave as each provider is documented to. None of them is the real service.

Each has its provider's host name, which `resolve_to_loopback` leads to this machine.
"""

import asyncio
import hashlib
import re
import socket
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import unquote
from xml.sax.saxutils import escape

import aiohttp
import pytest
from aiohttp import web

from tests.support.s3 import S3Server
from tests.support.s3_proxy import S3Proxy, error


class Provider(S3Proxy):
    """What they have in common, where SeaweedFS departs from the S3 API."""

    regions = None
    """Those that a request may be signed for. None for any."""
    lacks = ()
    is_versioned = False
    copy_limit = 5 * 1024**3

    def __init__(self, server, bucket):
        super().__init__(server)
        self.bucket = bucket
        self._started, self._ended = {}, set()
        if self.is_versioned:
            server.set_versioning(bucket)

    async def serve(self, request, operation):
        if operation in self.lacks:
            return error(501, "NotImplemented", f"{operation} not implemented")
        if (refusal := await self.refusal(request, operation)) is not None:
            return refusal
        response = await self.forward(request)
        if operation == "CreateMultipartUpload" and response.status == 200:
            self._started[re.search(rb"<UploadId>(.*?)<", response.body)[1]] = datetime.now(UTC)
        elif operation in ("CompleteMultipartUpload", "AbortMultipartUpload") and response.status < 300:
            self._ended.add(request.query["uploadId"])
        elif operation == "ListMultipartUploads":
            response.body = re.sub(rb"<UploadId>(.*?)</UploadId>", self._with_start_time, response.body)
        return response

    async def refusal(self, request, operation):
        credential = request.headers.get("Authorization") or request.query.get("X-Amz-Credential", "")
        region = re.search(r"/\d{8}/(.*?)/s3/", credential)[1]
        if self.regions and region not in self.regions:
            return error(400, "AuthorizationQueryParametersError", f"the region {region} is wrong")
        if request.query.get("uploadId") in self._ended and operation == "ListParts":
            return error(404, "NoSuchUpload", "The specified upload does not exist.")
        if operation == "CopyObject" and await self._source_size(request) > self.copy_limit:
            return error(400, "InvalidRequest", "The specified copy source is larger than the maximum size")
        return None

    def _with_start_time(self, match):
        started = self._started.get(match[1], datetime.now(UTC)).isoformat()
        return match[0] + f"<Initiated>{started}</Initiated>".encode()

    async def _source_size(self, request):
        key = unquote(request.headers["x-amz-copy-source"]).lstrip("/").partition("/")[2]
        listing = await asyncio.to_thread(self._server.client.list_objects_v2, Bucket=self.bucket, Prefix=key)
        return max((each["Size"] for each in listing.get("Contents", [])), default=0)


class Amazon(Provider):
    """A region that was opened after 2019."""

    host = "s3.af-south-1.amazonaws.com"
    regions = ("af-south-1",)


class R2(Provider):
    host = "0123456789abcdef.r2.cloudflarestorage.com"
    regions = ("auto", "us-east-1")
    lacks = ("ListObjectVersions", "GetBucketVersioning")

    async def serve(self, request, operation):
        response = await super().serve(request, operation)
        if operation in ("PutObject", "CompleteMultipartUpload"):  # It names versions, though it keeps none.
            response.headers["x-amz-version-id"] = "7e6f2a"
        return response

    async def refusal(self, request, operation):
        if operation == "UploadPartCopy" and "x-amz-copy-source-if-match" in request.headers:
            return error(501, "NotImplemented", "Header 'x-amz-copy-source-if-match' not implemented")
        if operation == "CompleteMultipartUpload" and not await self._has_equal_parts(request):
            return error(400, "InvalidPart", "All non-trailing parts must have the same length.")
        return await super().refusal(request, operation)

    async def _has_equal_parts(self, request):
        place = {
            "Bucket": self.bucket,
            "Key": request.path.split("/", 2)[2],
            "UploadId": request.query["uploadId"],
        }
        stored = (await asyncio.to_thread(self._server.client.list_parts, **place)).get("Parts", [])
        size_of = {part["ETag"].strip('"'): part["Size"] for part in stored}
        sizes = [size_of.get(etag, 0) for etag in re.findall(r"[0-9a-f]{32}", await request.text())]
        return len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0]


class B2(Provider):
    host = "s3.us-west-004.backblazeb2.com"
    regions = ("us-west-004",)
    is_versioned = True
    copy_limit = 5 * 10**9

    def __init__(self, server, bucket):
        super().__init__(server, bucket)
        self.demand_md5 = True


class Storj(Provider):
    """A project that manages its own encryption. Keys are listed in the order of their encrypted names."""

    host = "gateway.storjshare.io"
    lacks = ("UploadPartCopy",)
    copy_limit = 671 * 10**9

    async def serve(self, request, operation):
        prefix = request.query.get("prefix", "")
        if prefix and not prefix.endswith("/"):
            return error(501, "NotImplemented", "A prefix must end with a slash")
        if operation != "ListObjectsV2":
            return await super().serve(request, operation)
        if (response := await self.forward(request)).status != 200:  # SeaweedFS checks the signature.
            return response
        return await asyncio.to_thread(self._list, prefix, request.query)

    def _list(self, prefix, query):
        pages = self._server.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.bucket, Prefix=prefix
        )
        after = query.get("continuation-token") or _encrypted(query.get("start-after", ""))
        everything = {_encrypted(each["Key"]): each for page in pages for each in page.get("Contents", [])}
        names = sorted(name for name in everything if name > after)
        page = names[: int(query.get("max-keys", 1000))]
        entries = "".join(
            f"<Contents><Key>{escape(each['Key'])}</Key><Size>{each['Size']}</Size><ETag>{each['ETag']}</ETag>"
            f"<LastModified>{each['LastModified'].isoformat()}</LastModified></Contents>"
            for each in map(everything.get, page)
        )
        more = f"<NextContinuationToken>{page[-1]}</NextContinuationToken>" if page != names else ""
        truncated = f"<IsTruncated>{str(bool(more)).lower()}</IsTruncated>"
        text = f"<ListBucketResult>{truncated}{more}{entries}</ListBucketResult>"
        return web.Response(text=text, content_type="application/xml")


def _encrypted(key):
    return "-".join(hashlib.sha256(name.encode()).hexdigest()[:12] for name in key.split("/")) if key else ""


class Tigris(Provider):
    host = "t3.storage.dev"
    regions = ("auto",)
    lacks = ("GetBucketVersioning",)

    async def refusal(self, request, operation):
        if not request.host.startswith(f"{self.bucket}."):
            return error(403, "PathStyleRequestNotAllowed", "Path-style requests are not allowed")
        return await super().refusal(request, operation)


IMITATED = {"amazon": Amazon, "r2": R2, "b2": B2, "storj": Storj, "tigris": Tigris}
PROVIDERS = ["seaweedfs", "minio", *IMITATED]


@dataclass(frozen=True)
class Rented:
    """A bucket at a provider, and the server that really has it."""

    server: S3Server
    proxy: S3Proxy
    bucket: str

    @property
    def settings(self):
        """All that an operator should have to give."""
        keys = {"access_key": self.server.access_key, "secret_key": self.server.secret_key}
        return {"endpoint": self.proxy.endpoint, "bucket": self.bucket, **keys}

    def stored(self):
        """The key and size of each version that takes room."""
        return self.server.versions(self.bucket)

    def open_multiparts(self):
        """MinIO lists those of other buckets too, so each is looked up."""
        client, keys = self.server.client, []
        for each in client.list_multipart_uploads(Bucket=self.bucket).get("Uploads", []):
            with suppress(client.exceptions.NoSuchUpload):
                client.list_parts(Bucket=self.bucket, Key=each["Key"], UploadId=each["UploadId"])
                keys.append(each["Key"])
        return keys


@pytest.fixture(params=PROVIDERS)
def provider(request):
    """The name of a provider of S3, and the server behind it."""
    return request.param, server_for(request.param, request)


@pytest.fixture
async def rented(provider, monkeypatch):
    async with renting(*provider, monkeypatch) as rented:
        yield rented


def at(*names):
    """Marks a test that asks for `rented` as one for these providers only."""
    return pytest.mark.parametrize("provider", names, indirect=True)


def server_for(name, request):
    return request.getfixturevalue("minio_server" if name == "minio" else "s3_server")


@asynccontextmanager
async def renting(name, server, monkeypatch):
    resolve_to_loopback(monkeypatch)
    bucket = server.new_bucket()
    async with IMITATED[name](server, bucket) if name in IMITATED else S3Proxy(server) as proxy:
        yield Rented(server, proxy, bucket)


def resolve_to_loopback(monkeypatch):
    """Every name leads to this machine, so no request can reach a real provider."""
    assert isinstance(asyncio.get_running_loop(), asyncio.BaseEventLoop), "uvloop has a resolver of its own"
    resolve = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda _, *rest, **options: resolve("127.0.0.1", *rest, **options)
    )
    monkeypatch.setattr("aiohttp.connector.DefaultResolver", aiohttp.ThreadedResolver)
    monkeypatch.setenv("no_proxy", "*")
