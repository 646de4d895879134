"""Small random images, and writing their blobs straight into storage."""

import asyncio
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

import aiohttp
import orjson

from hold.backends.blob_stores.layout import blob_key
from hold.base.did import Did
from hold.base.digest import Digest, digest_of
from tests.support.callers import descriptor

LAYERS = 10
BLOB_BYTES = 64
CHARGED_BYTES = LAYERS * BLOB_BYTES
RECORDS = LAYERS + 1
BLOBS = LAYERS + 2

_PUTS_AT_ONCE = 16


def random_blobs(count: int) -> dict[Digest, bytes]:
    return {digest_of(data): data for data in (os.urandom(BLOB_BYTES) for _ in range(count))}


def by_key(blobs: Mapping[Digest, bytes]) -> dict[str, bytes]:
    return {blob_key(digest): data for digest, data in blobs.items()}


class Image:
    """Its blobs are the layers, a config and the manifest."""

    def __init__(self, user: Did, repository: str) -> None:
        self.user, self.repository = user, repository
        self.blobs = random_blobs(LAYERS + 1)
        *layers, config = self.blobs.values()
        self.manifest: dict[str, Any] = {
            "schemaVersion": 2,
            "mediaType": "application/vnd.oci.image.manifest.v1+json",
            "config": descriptor(config, "application/vnd.oci.image.config.v1+json"),
            "layers": [descriptor(layer) for layer in layers],
        }
        text = orjson.dumps(self.manifest)
        self.digest = digest_of(text)
        self.blobs[self.digest] = text

    @property
    def notification(self) -> dict[str, Any]:
        return {
            "userDid": self.user,
            "repository": self.repository,
            "manifestDigest": self.digest,
            "manifest": self.manifest,
        }


class Shelf(Protocol):
    """Storage, without the hold in between."""

    async def put(self, files: Mapping[str, bytes]) -> None: ...

    def count(self, keys: Iterable[str]) -> int:
        """How many of these are there."""


class DiskShelf:
    def __init__(self, root: Path) -> None:
        self.root = root

    async def put(self, files: Mapping[str, bytes]) -> None:
        for key, data in files.items():
            path = f"{self.root}/{key}"
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(path, "wb", buffering=0) as file:
                file.write(data)

    def count(self, keys: Iterable[str]) -> int:
        return sum(os.path.isfile(f"{self.root}/{key}") for key in keys)


class S3Shelf:
    def __init__(self, server: Any) -> None:
        self.server = server
        self.bucket: str = server.make_bucket()

    @property
    def settings(self) -> dict[str, str]:
        return {"bucket": self.bucket, **self.server.settings}

    async def put(self, files: Mapping[str, bytes]) -> None:
        queue = iter(files.items())

        async def keep_putting(http: aiohttp.ClientSession) -> None:
            for key, data in queue:
                url = self.server.client.generate_presigned_url(
                    "put_object", {"Bucket": self.bucket, "Key": key}
                )
                async with http.put(url, data=data, skip_auto_headers=["Content-Type"]):
                    pass

        async with aiohttp.ClientSession(raise_for_status=True) as http:
            await asyncio.gather(*(keep_putting(http) for _ in range(_PUTS_AT_ONCE)))

    def count(self, keys: Iterable[str]) -> int:
        return len(set(self.server.keys(self.bucket)).intersection(keys))
