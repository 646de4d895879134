"""Requests to one bucket: signing, checksums, time-outs and retries.

This module retries in place of the SDK, because a delete must know the outcome of every attempt. Bodies carry
Content-MD5, which every store accepts and some demand. They carry no newer checksum, as some stores reject those.
"""

import asyncio
import base64
import hashlib
import io
import random
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from xml.etree import ElementTree

from aiobotocore.config import AioConfig
from aiobotocore.session import get_session
from botocore.exceptions import BotoCoreError

from hold.backends.blob_stores.layout import TOO_LATE
from hold.backends.blob_stores.s3_addressing import addressing_style, region_of
from hold.backends.blob_stores.s3_faults import FAILURES, TIMED_OUT, S3Fault, describe, malformed
from hold.backends.blob_stores.s3_options import S3Options
from hold.backends.blob_stores.s3_watchdog import Watchdog
from hold.backends.blob_stores.store import URL_LIFETIME
from hold.base.clock import SECOND, Clock
from hold.base.errors import SetupError
from hold.base.quantities import NO_TIME, Duration, Instant

T = TypeVar("T")
Reply = dict[str, Any]

NULL_VERSION = "null"
"""The version id of an object that was written while its bucket kept no versions."""

_SLOW_OPERATIONS = ("CompleteMultipartUpload", "CopyObject", "UploadPartCopy")
_QUICK_OPERATIONS = ("HeadBucket", "HeadObject", "GetObject", "CreateMultipartUpload")
_UNPARSED_OPERATIONS = ("ListObjectsV2", "ListObjectVersions", "DeleteObjects")
_TIME_OUTS = 2  # for one call; its other attempts are for failures that come quickly


class S3Client:
    def __init__(self, options: S3Options, clock: Clock) -> None:
        self.options = options
        self.has_seen_versions = False
        """Whether a reply has named a version of an object. Some stores that keep no versions do that too."""
        self.misjudges_copy_conditions = False
        """SeaweedFS 4.18 refuses to copy a multipart object "if it matches" the ETag that it gave for it."""
        self._clock = clock
        self._resources = AsyncExitStack()
        self._start_by: ContextVar[Instant | None] = ContextVar("start_by", default=None)
        self._watchdog = Watchdog(self._store_answers, options.suspect_after / SECOND)
        self._region = region_of(options)
        self._session: Any = None
        self._sdk: Any = None
        self._has_answered = False
        self._url_sdks: dict[tuple[str | None, str | None], Any] = {}
        self._creating = asyncio.Lock()
        self._watchdog_sdk: Any = None

    async def open(self) -> None:
        options, self._session = self.options, get_session()
        try:
            self._sdk = await self._create(options.endpoint)
            self._url_sdks[self._region, None] = (
                await self._create(options.public_endpoint) if options.public_endpoint else self._sdk
            )
        except (BotoCoreError, ValueError) as error:
            await self.close()
            raise SetupError(
                f"cannot use S3 ({type(error).__name__}). Check that storage.endpoint and "
                "storage.public_endpoint are http(s) URLs, and check storage.region and the AWS credentials."
            ) from None
        events = self._sdk.meta.events
        events.register("before-call.s3", self._prepare)
        events.register("before-send.s3", self._check_deadline)
        events.register("after-call.s3", self._note_reply)
        # Handlers with a wider event pattern run first, so this one gets the body before the SDK reads it.
        events.register_first("before-parse.*.*", _keep_unparsed)

    async def close(self) -> None:
        await self._watchdog.close()
        await self._resources.aclose()

    async def attempt(self, operation: str, *, start_by: Instant | None = None, **params: Any) -> Reply:
        """One request, which is not sent if it was signed after `start_by`. Raises S3Fault."""
        token = self._start_by.set(start_by)
        try:
            # The SDK's time-outs do not cover a store that stops reading a body.
            async with (
                self._watchdog.watching(operation),
                asyncio.timeout(2 * self.options.copy_timeout / SECOND),
            ):
                reply: Reply = await getattr(self._sdk, operation)(Bucket=self.options.bucket, **params)
                return reply
        except FAILURES as error:
            raise describe(operation, error) from None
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

    async def next_block(self, body: Any, most: int) -> bytes:
        """From the body of a reply to `get_object`. The store may fall silent there too."""
        async with self._watchdog.watching("get_object"):
            block: bytes = await body.read(most)
        self._watchdog.heard()
        return block

    async def clock_lead(self) -> Duration:
        """How far the store's clock is ahead of the hold's. Zero if the store does not tell the time."""
        headers = (await self.call("head_bucket"))["ResponseMetadata"]["HTTPHeaders"]
        try:
            told = parsedate_to_datetime(headers.get("date", ""))
        except ValueError:
            return NO_TIME
        return Instant(int(told.timestamp() * SECOND)) - self._clock.now()

    async def retry(self, attempt: Callable[[], Awaitable[T]]) -> T:
        time_outs = 0
        for failures in range(self.options.attempts - 1):
            try:
                return await attempt()
            except S3Fault as fault:
                time_outs += fault.code == TIMED_OUT
                if not fault.transient or time_outs == _TIME_OUTS:
                    raise
            await self.back_off(failures)
        return await attempt()

    async def back_off(self, earlier_failures: int) -> None:
        await asyncio.sleep(random.uniform(0.5, 1) * self.options.backoff * 2**earlier_failures / SECOND)

    async def presign(self, operation: str, **params: Any) -> str:
        if self._region is None and not self._has_answered:
            await self.call("head_bucket")  # Nobody can correct the region of a presigned URL.
        params["Bucket"] = self.options.bucket
        try:
            sdk = await self._url_sdk(is_download=operation != "upload_part")
            return str(await sdk.generate_presigned_url(operation, params, URL_LIFETIME // SECOND))
        except FAILURES as error:
            raise describe(operation, error) from None

    async def _url_sdk(self, *, is_download: bool) -> Any:
        """One signs for the region that it was made with, so a corrected region needs another."""
        options, style = self.options, None
        origin = options.public_endpoint or options.endpoint
        if is_download and options.pull_zone and options.addressing_style == "auto":
            # A signature covers the host, and operators have given the host of this style to their CDN.
            style = "path" if origin else "auto"
        async with self._creating:
            if (kind := (self._region, style)) not in self._url_sdks:
                self._url_sdks[kind] = await self._create(origin, style)
        return self._url_sdks[kind]

    async def _create(self, endpoint: str | None, style: str | None = None) -> Any:
        options = self.options
        config = AioConfig(
            signature_version="s3v4",
            # Signing a payload would hash whole parts on the event loop; the signed MD5 covers them.
            s3={
                "addressing_style": style or addressing_style(options, endpoint),
                "payload_signing_enabled": False,
            },
            retries={"total_max_attempts": 1},
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
            connect_timeout=options.connect_timeout / SECOND,
            read_timeout=options.read_timeout / SECOND,
            max_pool_connections=options.connections,
        )
        client = self._session.create_client(
            "s3",
            region_name=self._region,
            endpoint_url=endpoint,
            aws_access_key_id=options.access_key,
            aws_secret_access_key=options.secret_key,
            config=config,
        )
        return await self._resources.enter_async_context(client)

    async def _store_answers(self) -> bool:
        """Even a refusal is an answer. This has its own connections, as the others may all be in use."""
        self._watchdog_sdk = self._watchdog_sdk or await self._create(self.options.endpoint)
        now = asyncio.get_running_loop().time
        for _ in range(_TIME_OUTS):
            deadline = now() + self.options.probe_timeout / SECOND
            try:
                async with asyncio.timeout_at(deadline):
                    await self._watchdog_sdk.head_bucket(Bucket=self.options.bucket)
                return True
            except FAILURES as error:
                if describe("head_bucket", error).store_status:
                    return True
            # A connection that fails at once says little of those that are open, so it gets no quicker verdict.
            await asyncio.sleep(deadline - now())
        return False

    def _prepare(self, model: Any, params: Reply, context: Reply, **_: Any) -> None:
        context.pop("checksum", None)
        body = params["body"]
        if isinstance(body, io.BytesIO):
            body = body.getvalue()
        if isinstance(body, bytes) and (body or model.has_streaming_input):
            params["headers"]["Content-MD5"] = content_md5(hashlib.md5(body, usedforsecurity=False))
        if model.name in _SLOW_OPERATIONS:
            context["read_timeout"] = self.options.copy_timeout / SECOND
        elif model.name in _QUICK_OPERATIONS or "max-parts" in params["query_string"]:  # only a few parts
            context["read_timeout"] = self.options.quick_timeout / SECOND

    def _check_deadline(self, **_: Any) -> None:
        """Runs between signing and sending."""
        start_by = self._start_by.get()
        if start_by is not None and self._clock.now() > start_by:
            raise S3Fault("delete_objects", TOO_LATE, transient=False, settled=True)

    def _note_reply(self, http_response: Any, context: Reply, **_: Any) -> None:
        self._watchdog.heard()
        self._has_answered |= http_response.status_code < 500
        if http_response.headers.get("x-amz-version-id", NULL_VERSION) != NULL_VERSION:
            self.has_seen_versions = True
        if context.get("s3_redirect", {}).get("redirected"):  # The store has named the bucket's real region.
            self._region = context.get("signing", {}).get("region") or self._region


def content_md5(hasher: "hashlib._Hash") -> str:
    return base64.b64encode(hasher.digest()).decode()


def parse_xml(operation: str, reply: Reply, *root_names: str) -> ElementTree.Element:
    """The document in an unparsed reply, without namespaces."""
    try:
        root = ElementTree.fromstring(reply["Unparsed"])
    except (ElementTree.ParseError, KeyError):
        raise malformed(operation) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag not in root_names:
        raise malformed(operation)
    return root


def _keep_unparsed(
    operation_model: Any, response_dict: Reply, customized_response_dict: Reply, **_: Any
) -> None:
    """Keep the body for `parse_xml`. The SDK's parser is slow, and reads any unexpected XML as an empty result."""
    if operation_model.name in _UNPARSED_OPERATIONS and response_dict["status_code"] == 200:
        customized_response_dict["Unparsed"] = response_dict["body"]
        response_dict["body"] = b""
