"""Requests to one bucket: signing, checksums, time-outs and retries.

This module retries in place of the SDK, because a delete must know the outcome of every attempt. Bodies carry
Content-MD5, which every store accepts and some demand. They carry none of the newer checksums, which some stores
reject. A failure is described by its code alone, as the SDK's or the store's message may hold a URL or a signature.
"""

import asyncio
import base64
import hashlib
import io
import random
import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import AsyncExitStack
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from xml.etree import ElementTree

import aiohttp
from aiobotocore.config import AioConfig
from aiobotocore.session import get_session
from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError, ParamValidationError
from botocore.parsers import ResponseParserError

from hold.backends.blob_stores.disk_files import BLOCK
from hold.backends.blob_stores.layout import TOO_LATE, storage_fault
from hold.backends.blob_stores.s3_options import S3Options
from hold.backends.blob_stores.store import URL_LIFETIME
from hold.base.clock import SECOND, Clock
from hold.base.errors import SetupError, Unavailable
from hold.base.quantities import NO_TIME, Duration, Instant

T = TypeVar("T")
Reply = dict[str, Any]

TRY_LATER = frozenset({"SlowDown", "ServiceUnavailable", "Throttling", "RequestLimitExceeded"})
_SLOW_OPERATIONS = ("CompleteMultipartUpload", "CopyObject", "UploadPartCopy")
_UNPARSED_OPERATIONS = ("ListObjectsV2", "DeleteObjects")
_FAILURES = (BotoCoreError, ClientError, ResponseParserError, aiohttp.ClientError, OSError)
_NEVER_CONNECTED = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)


class S3Fault(Unavailable):
    """`transient` means that a retry may work. `settled` means that the failed request cannot take effect later."""

    def __init__(self, operation: str, code: str, *, transient: bool, settled: bool) -> None:
        fault = storage_fault(f"S3 {operation}: {code}")
        super().__init__(fault.name, fault.message)
        self.code = code
        self.transient = transient
        self.settled = settled


class S3Client:
    def __init__(self, options: S3Options, clock: Clock) -> None:
        self.options = options
        self._clock = clock
        self._resources = AsyncExitStack()
        self._start_by: ContextVar[Instant | None] = ContextVar("start_by", default=None)
        self._sdk: Any = None
        self._public_sdk: Any = None

    async def open(self) -> None:
        session = get_session()
        try:
            self._sdk = self._public_sdk = await self._create(session, self.options.endpoint)
            if self.options.public_endpoint:
                self._public_sdk = await self._create(session, self.options.public_endpoint)
        except (BotoCoreError, ValueError) as error:
            await self.close()
            raise SetupError(
                f"cannot use S3 ({type(error).__name__}). Check that storage.endpoint and "
                "storage.public_endpoint are http(s) URLs, and check storage.region and the AWS credentials."
            ) from None
        events = self._sdk.meta.events
        events.register("before-call.s3", self._prepare)
        events.register("before-send.s3", self._check_deadline)
        # Handlers with a wider event pattern run first, so this one gets the body before the SDK reads it.
        events.register_first("before-parse.*.*", _keep_unparsed)

    async def close(self) -> None:
        await self._resources.aclose()

    async def attempt(self, operation: str, *, start_by: Instant | None = None, **params: Any) -> Reply:
        """One request, which is not sent if it was signed after `start_by`. Raises S3Fault."""
        token = self._start_by.set(start_by)
        try:
            # The SDK's time-outs do not cover a store that stops reading a body.
            async with asyncio.timeout(2 * self.options.copy_timeout / SECOND):
                reply: Reply = await getattr(self._sdk, operation)(Bucket=self.options.bucket, **params)
                return reply
        except _FAILURES as error:
            raise _describe(operation, error) from None
        finally:
            self._start_by.reset(token)

    async def call(self, operation: str, **params: Any) -> Reply:
        return await self.retry(lambda: self.attempt(operation, **params))

    async def call_if_present(self, operation: str, **params: Any) -> Reply | None:
        """None if the bucket is there but the key or upload is not."""
        try:
            return await self.call(operation, **params)
        except S3Fault as fault:
            if fault.code not in ("NoSuchKey", "NoSuchUpload", "NotFound", "404"):
                raise
            if not fault.code.startswith("NoSuch"):  # a reply to HEAD does not say what is missing
                await self.call("head_bucket")
            return None

    async def read_text(self, key: str) -> str | None:
        reply = await self.call_if_present("get_object", Key=key)
        if reply is None:
            return None
        return b"".join([chunk async for chunk in stream(reply)]).decode(errors="replace")

    async def clock_lead(self) -> Duration:
        """How far the store's clock is ahead of the hold's. Zero if the store does not tell the time."""
        headers = (await self.call("head_bucket"))["ResponseMetadata"]["HTTPHeaders"]
        try:
            told = parsedate_to_datetime(headers.get("date", ""))
        except ValueError:
            return NO_TIME
        return Instant(int(told.timestamp() * SECOND)) - self._clock.now()

    async def retry(self, attempt: Callable[[], Awaitable[T]]) -> T:
        for failures in range(self.options.attempts - 1):
            try:
                return await attempt()
            except S3Fault as fault:
                if not fault.transient:
                    raise
            await asyncio.sleep(random.uniform(0.5, 1) * self.options.backoff * 2**failures / SECOND)
        return await attempt()

    async def presign(self, operation: str, **params: Any) -> str:
        params["Bucket"] = self.options.bucket
        try:
            return str(
                await self._public_sdk.generate_presigned_url(operation, params, URL_LIFETIME // SECOND)
            )
        except _FAILURES as error:
            raise _describe(operation, error) from None

    async def _create(self, session: Any, endpoint: str | None) -> Any:
        options = self.options
        config = AioConfig(
            signature_version="s3v4",
            # Signing a payload would hash whole parts on the event loop; the signed MD5 covers them.
            s3={"addressing_style": "path" if endpoint else "auto", "payload_signing_enabled": False},
            retries={"total_max_attempts": 1},
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
            connect_timeout=options.connect_timeout / SECOND,
            read_timeout=options.read_timeout / SECOND,
            max_pool_connections=options.connections,
        )
        client = session.create_client(
            "s3",
            region_name=options.region,
            endpoint_url=endpoint,
            aws_access_key_id=options.access_key,
            aws_secret_access_key=options.secret_key,
            config=config,
        )
        return await self._resources.enter_async_context(client)

    def _prepare(self, model: Any, params: Reply, context: Reply, **_: Any) -> None:
        context.pop("checksum", None)
        body = params["body"]
        if isinstance(body, io.BytesIO):
            body = body.getvalue()
        if isinstance(body, bytes) and (body or model.has_streaming_input):
            params["headers"]["Content-MD5"] = content_md5(hashlib.md5(body, usedforsecurity=False))
        if model.name in _SLOW_OPERATIONS:
            context["read_timeout"] = self.options.copy_timeout / SECOND

    def _check_deadline(self, **_: Any) -> None:
        """Runs between signing and sending."""
        start_by = self._start_by.get()
        if start_by is not None and self._clock.now() > start_by:
            raise S3Fault("delete_objects", TOO_LATE, transient=False, settled=True)


def content_md5(hasher: "hashlib._Hash") -> str:
    return base64.b64encode(hasher.digest()).decode()


async def stream(reply: Reply) -> AsyncGenerator[bytes, None]:
    """The body of a reply to get_object. One that ends early is a fault."""
    try:
        async with reply["Body"] as body:
            while block := await body.read(BLOCK):
                yield block
    except _FAILURES as error:
        raise _describe("get_object", error) from None


def parse_xml(operation: str, reply: Reply, root_name: str) -> ElementTree.Element:
    """The document in an unparsed reply, without namespaces."""
    try:
        root = ElementTree.fromstring(reply["Unparsed"])
    except (ElementTree.ParseError, KeyError):
        raise malformed(operation) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != root_name:
        raise malformed(operation)
    return root


def malformed(operation: str) -> S3Fault:
    return S3Fault(operation, "a malformed reply", transient=True, settled=False)


def safe_code(code: str | None) -> str:
    return code if code and re.fullmatch(r"[\w.]{1,50}", code) else "UnknownError"


def _keep_unparsed(
    operation_model: Any, response_dict: Reply, customized_response_dict: Reply, **_: Any
) -> None:
    """Keep the body for `parse_xml`. The SDK's parser is slow, and reads any unexpected XML as an empty result."""
    if operation_model.name in _UNPARSED_OPERATIONS and response_dict["status_code"] == 200:
        customized_response_dict["Unparsed"] = response_dict["body"]
        response_dict["body"] = b""


def _describe(operation: str, error: Exception) -> S3Fault:
    if isinstance(error, ClientError):
        code = safe_code(error.response.get("Error", {}).get("Code"))
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
        # A 5xx other than 501 or a "try later" code may come from a gateway that gave up waiting, while the request
        # is still running behind it.
        broke = status >= 500 and status != 501
        transient = broke or status in (408, 429) or code in TRY_LATER or code == "RequestTimeout"
        return S3Fault(operation, code, transient=transient, settled=not broke or code in TRY_LATER)
    unusable = isinstance(error, NoCredentialsError | ParamValidationError)
    unsent = unusable or isinstance(getattr(error, "kwargs", {}).get("error"), _NEVER_CONNECTED)
    return S3Fault(operation, type(error).__name__, transient=not unusable, settled=unsent)
