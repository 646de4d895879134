"""A loopback proxy in front of the S3 server that records calls and injects faults.

    async with S3Proxy(s3_server) as proxy:
        store = S3Store(s3_server.options(bucket, endpoint=proxy.endpoint), signer, clock)
        proxy.throttle("DeleteObjects", times=2)

The Host header is passed on as it came, so the server still checks every signature. A fault applies to one
operation, or to all if none is named; `times` requests, or until `heal`.
"""

import asyncio
import base64
import hashlib
import math
import re
from collections import Counter
from dataclasses import dataclass
from xml.sax.saxutils import escape

import aiohttp
from aiohttp import web
from yarl import URL

_HOP_HEADERS = {"connection", "expect", "transfer-encoding", "content-length"}


@dataclass
class _Fault:
    operation: str | None
    times: float
    answer: object  # async (request) -> response


class S3Proxy:
    host = "127.0.0.1"

    def __init__(self, server):
        self.calls = Counter()
        self.bytes_in = self.bytes_out = 0  # of the bodies that the store takes and gives
        self.demand_md5 = False  # and reject the newer checksums, as older stores do
        self.hanging = asyncio.Event()  # set once a request hangs
        self._server = server
        self._faults = []
        self._released = asyncio.Event()
        self._hung = set()

    async def __aenter__(self):
        app = web.Application(client_max_size=2**30)
        app.router.add_route("*", "/{path:.*}", self._handle)
        self._session = aiohttp.ClientSession(auto_decompress=False, skip_auto_headers=["Content-Type"])
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.endpoint = f"http://{self.host}:{self._runner.addresses[0][1]}"
        return self

    async def __aexit__(self, *_):
        for task in self._hung:
            task.cancel()
        await self._runner.cleanup()
        await self._session.close()

    def heal(self):
        self._faults.clear()

    def inject(self, answer, operation=None, times=math.inf):
        self._faults.append(_Fault(operation, times, answer))

    def fail(self, status, code, operation=None, times=math.inf):
        async def answer(request):
            return error(status, code, f"while serving {request.url} {request.headers.get('Authorization')}")

        self.inject(answer, operation, times)

    def outage(self, operation=None, times=math.inf):
        self.fail(503, "ServiceUnavailable", operation, times)

    def throttle(self, operation=None, times=math.inf):
        self.fail(503, "SlowDown", operation, times)

    def hang(self, operation=None, times=math.inf):
        """Hold requests back. `release` delivers them, even if their sender has given up."""

        async def answer(request):
            self._hung.add(asyncio.current_task())
            self.hanging.set()
            await self._released.wait()
            return await self.forward(request)

        self.inject(answer, operation, times)

    async def release(self):
        self._released.set()
        await asyncio.gather(*self._hung, return_exceptions=True)
        self._hung.clear()
        self._released.clear()
        self.hanging.clear()

    def lose_reply(self, operation=None, times=math.inf):
        """The server does the work, and the connection drops."""

        async def answer(request):
            response = await self.forward(request)
            request.transport.abort()
            return response

        self.inject(answer, operation, times)

    def rewrite(self, change, operation=None, times=math.inf):
        """Pass the body of each reply through `change`."""

        async def answer(request):
            response = await self.forward(request)
            response.body = change(response.body)
            return response

        self.inject(answer, operation, times)

    def refuse_deletes(self, keys, code="AccessDenied", times=math.inf):
        """Fail these keys inside a 200 from DeleteObjects. The other keys are really deleted."""
        keys = set(keys)

        async def answer(request):
            named = set(re.findall(r"<Key>(.*?)</Key>", await request.text()))
            if others := [{"Key": key} for key in named - keys]:
                delete = self._server.client.delete_objects
                await asyncio.to_thread(delete, Bucket=request.path.strip("/"), Delete={"Objects": others})
            errors = "".join(f"<Error><Key>{key}</Key><Code>{code}</Code></Error>" for key in named & keys)
            return web.Response(text=f"<DeleteResult>{errors}</DeleteResult>", content_type="application/xml")

        self.inject(answer, "DeleteObjects", times)

    async def forward(self, request):
        url = URL(self._server.endpoint + request.raw_path, encoded=True)
        headers = {name: value for name, value in request.headers.items() if name.lower() not in _HOP_HEADERS}
        body = await request.read()
        async with self._session.request(request.method, url, headers=headers, data=body or None) as reply:
            dropped = _HOP_HEADERS - {"content-length"} if request.method == "HEAD" else _HOP_HEADERS
            headers = {name: value for name, value in reply.headers.items() if name.lower() not in dropped}
            answer = await reply.read()
        self.bytes_in, self.bytes_out = self.bytes_in + len(body), self.bytes_out + len(answer)
        return web.Response(status=reply.status, headers=headers, body=answer)

    async def serve(self, request, operation):
        """How the store answers when no fault applies."""
        return await self.forward(request)

    async def _handle(self, request):
        operation = operation_of(request)
        self.calls[operation] += 1
        body = await request.read()
        if self.demand_md5 and (refusal := _check_md5(request, operation, body)) is not None:
            return refusal
        for fault in self._faults:
            if fault.operation in (None, operation) and fault.times > 0:
                fault.times -= 1
                return await fault.answer(request)
        return await self.serve(request, operation)


def _check_md5(request, operation, body):
    if any(re.match("x-amz-(sdk-)?checksum|x-amz-trailer", name.lower()) for name in request.headers):
        return error(501, "NotImplemented", "a header you provided is not implemented")
    md5 = base64.b64encode(hashlib.md5(body).digest()).decode()
    needed = operation in ("DeleteObjects", "PutObject", "UploadPart") and "Authorization" in request.headers
    if needed and request.headers.get("Content-MD5") != md5:
        return error(400, "InvalidRequest", "missing required header: Content-MD5")
    return None


def error(status, code, message):
    text = f"<Error><Code>{code}</Code><Message>{escape(message)}</Message></Error>"
    return web.Response(status=status, text=text, content_type="application/xml")


def operation_of(request):
    method, query = request.method, request.query
    copy = "x-amz-copy-source" in request.headers
    if "uploadId" in query:
        return {
            "PUT": "UploadPartCopy" if copy else "UploadPart",
            "GET": "ListParts",
            "POST": "CompleteMultipartUpload",
            "DELETE": "AbortMultipartUpload",
        }[method]
    if "uploads" in query:
        return "CreateMultipartUpload" if method == "POST" else "ListMultipartUploads"
    if "delete" in query:
        return "DeleteObjects"
    if "list-type" in query:
        return "ListObjectsV2"
    if "versions" in query:
        return "ListObjectVersions"
    if "versioning" in query:
        return "GetBucketVersioning"
    if copy:
        return "CopyObject"
    return method.title() + (
        "Object" if "/" in request.path.strip("/") else "Bucket"
    )  # Every key has a slash.
