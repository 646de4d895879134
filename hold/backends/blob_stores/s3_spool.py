"""Bytes on their way to S3. They wait in a temporary file, as S3 needs their length and a retry needs them again."""

import hashlib
import tempfile
from typing import Any

from hold.backends.blob_stores.disk_files import BLOCK
from hold.backends.blob_stores.off_loop import off_loop
from hold.backends.blob_stores.s3_client import Reply, S3Client, content_md5
from hold.base.quantities import KB, NO_BYTES, Size

_KEPT_IN_MEMORY = 256 * KB


class Spool:
    def __init__(self) -> None:
        self.size = NO_BYTES
        self._file = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115
        self._md5 = hashlib.md5(usedforsecurity=False)

    def write(self, data: bytes) -> None:
        self._file.seek(self.size)
        self._file.write(data)
        self._md5.update(data)
        self.size += Size(len(data))

    def extend(self, other: "Spool") -> None:
        other._file.seek(0)
        while block := other._file.read(BLOCK):
            self.write(block)

    async def send(self, client: S3Client, operation: str, **params: Any) -> str:
        """Returns the ETag, without quotes."""

        async def attempt() -> Reply:
            await off_loop(lambda: self._file.seek(0))
            return await client.attempt(
                operation,
                **params,
                Body=self._file,
                ContentLength=self.size,
                ContentMD5=content_md5(self._md5),
            )

        return str((await client.retry(attempt))["ETag"].strip('"'))

    def close(self) -> None:
        self._file.close()
