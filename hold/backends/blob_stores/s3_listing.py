"""Listing a bucket. A listing is whole or it raises: a blob that was skipped would be taken for lost."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import NamedTuple
from urllib.parse import unquote_plus

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.s3_client import Reply, S3Client, malformed, parse_xml
from hold.backends.blob_stores.store import BlobPage, StoredBlob
from hold.base.clock import parse_instant
from hold.base.digest import Digest
from hold.base.quantities import Instant, Size

_OPERATION = "list_objects_v2"
# The parts of a large bucket that are listed in parallel: the prefix of their keys, and their last digest.
_SHARES = (
    *((layout.BLOBS + digit, f"sha256:{digit}" + "f" * 63) for digit in "0123456789abcdef"),
    (layout.SHA512_BLOBS, layout.LAST_DIGEST),
)


class StoredObject(NamedTuple):
    key: str
    size: Size
    modified_at: Instant


class ObjectPage(NamedTuple):
    objects: list[StoredObject]
    next_token: str | None


async def list_objects(
    client: S3Client, prefix: str, start_after: str = ""
) -> AsyncGenerator[ObjectPage, None]:
    position: Reply = {"StartAfter": start_after} if start_after else {}

    async def fetch() -> ObjectPage:
        size = client.options.list_page_size
        reply = await client.attempt(_OPERATION, Prefix=prefix, MaxKeys=size, **position)
        page = await asyncio.to_thread(_parse_page, reply, prefix)
        if page.next_token and page.next_token == position.get("ContinuationToken"):
            raise malformed(_OPERATION)
        return page

    while True:
        page = await client.retry(fetch)
        yield page
        if page.next_token is None:
            return
        position = {"ContinuationToken": page.next_token}


async def list_blobs(client: S3Client) -> AsyncGenerator[BlobPage, None]:
    """One request lists a small bucket. In a larger one, the remaining keys are listed in parallel by first digit."""
    async with aclosing(list_objects(client, layout.ALL_BLOBS)) as pages:
        first = await anext(pages)
    head = _blob_page(first, "", layout.LAST_DIGEST)
    if head.through:
        yield head
    ranges = []
    after = head.through
    for prefix, through in _SHARES:
        if through > after:
            ranges.append(_list_share(client, prefix, after, through))
            after = through
    async with aclosing(_merge(ranges, client.options.list_concurrency)) as merged:
        async for page in merged:
            yield page


async def _list_share(
    client: S3Client, prefix: str, after: str, through: str
) -> AsyncGenerator[BlobPage, None]:
    last_key = layout.blob_key(Digest(after)) if after else ""
    async for objects in list_objects(client, prefix, last_key if last_key.startswith(prefix) else ""):
        page = _blob_page(objects, after, through)
        if page.through > after:
            yield page
            after = page.through


def _blob_page(page: ObjectPage, after: str, end: str) -> BlobPage:
    blobs = []
    last = after
    for key, size, _ in page.objects:
        if digest := layout.digest_at(key):
            if digest <= last:
                raise malformed(_OPERATION)
            blobs.append(StoredBlob(digest, size))
            last = digest
    return BlobPage(after, last if page.next_token else end, blobs)


def _parse_page(reply: Reply, prefix: str) -> ObjectPage:
    root = parse_xml(_OPERATION, reply, "ListBucketResult")
    truncated, token = root.findtext("IsTruncated"), root.findtext("NextContinuationToken")
    if not (truncated == "false" or (truncated == "true" and token)):
        raise malformed(_OPERATION)
    encoded = root.findtext("EncodingType") == "url"
    objects = []
    for entry in root.findall("Contents"):
        key = entry.findtext("Key", "")
        key = unquote_plus(key) if encoded else key
        try:
            size, modified = (
                Size(int(entry.findtext("Size", ""))),
                parse_instant(entry.findtext("LastModified", "")),
            )
        except ValueError:
            raise malformed(_OPERATION) from None
        if size < 0 or not key.startswith(prefix):
            raise malformed(_OPERATION)
        objects.append(StoredObject(key, size, modified))
    return ObjectPage(objects, token if truncated == "true" else None)


async def _merge(
    sources: Sequence[AsyncGenerator[BlobPage, None]], concurrency: int
) -> AsyncGenerator[BlobPage, None]:
    """The pages of all sources, with at most `concurrency` fetched ahead of the reader."""

    async def next_page(source: AsyncGenerator[BlobPage, None]) -> BlobPage | None:
        return await anext(source, None)

    waiting = list(reversed(sources))
    running: dict[asyncio.Task[BlobPage | None], AsyncGenerator[BlobPage, None]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < concurrency:
                source = waiting.pop()
                running[asyncio.create_task(next_page(source))] = source
            done, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                source = running.pop(task)
                if page := task.result():
                    running[asyncio.create_task(next_page(source))] = source
                    yield page
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
        for source in sources:
            await source.aclose()
