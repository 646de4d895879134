"""Uploads in progress on S3.

An upload is a multipart upload to `<uploads>/<id>/data`. Only completing it writes that key, and it completes once,
so the bytes that are hashed there are the bytes that get published.
"""

from collections.abc import AsyncIterable, Sequence
from contextlib import closing

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.off_loop import consume
from hold.backends.blob_stores.s3_client import S3Client
from hold.backends.blob_stores.s3_copying import Copy, abort_noted_copy
from hold.backends.blob_stores.s3_faults import S3Fault
from hold.backends.blob_stores.s3_listing import list_objects
from hold.backends.blob_stores.s3_multipart import Multipart, list_multiparts
from hold.backends.blob_stores.s3_reading import StagedHashes
from hold.backends.blob_stores.s3_spool import Spool
from hold.backends.blob_stores.s3_versions import S3Versions
from hold.backends.blob_stores.store import Assembled, Part, Staging
from hold.base.clock import SECOND
from hold.base.digest import Algorithm
from hold.base.errors import BadRequest
from hold.base.quantities import Instant

RECUT = "recut:"
"""Starts the handle of an upload whose parts `s3_recutting.py` keeps."""


class S3Staging:
    def __init__(self, client: S3Client, versions: S3Versions) -> None:
        self.hashes = StagedHashes(client)
        self._client = client
        self._versions = versions

    def multipart(self, upload: Staging) -> Multipart:
        return Multipart(self._client, data_key(upload.id), upload.handle.removeprefix(RECUT))

    async def begin(self, upload_id: str) -> Staging:
        return Staging(upload_id, (await Multipart.create(self._client, data_key(upload_id))).id)

    async def part_url(self, upload: Staging, number: int) -> str:
        layout.check_part_number(number)
        return await self._client.presign("upload_part", **self.multipart(upload).params, PartNumber=number)

    async def write_part(self, upload: Staging, number: int, chunks: AsyncIterable[bytes]) -> Part:
        layout.check_part_number(number)
        with closing(Spool()) as spool:
            await consume(chunks, spool.write)
            return await self.send_part(upload, number, spool)

    async def send_part(self, upload: Staging, number: int, spool: Spool) -> Part:
        try:
            return Part(number, spool.size, await self.multipart(upload).send_part(number, spool))
        except S3Fault as fault:
            raise blame_caller(fault) from None

    async def list_parts(self, upload: Staging, numbers: range | None = None) -> list[Part]:
        latest = {part.number: part for part in await self.multipart(upload).listed_parts(numbers) or []}
        return list(latest.values())

    async def assemble(
        self, upload: Staging, parts: Sequence[tuple[int, str]], algorithm: Algorithm
    ) -> Assembled:
        stored = await self.multipart(upload).listed_parts()
        if stored or (stored is not None and not await self.is_joined(upload)):
            await self._join(upload, [(part.number, part.etag) for part in choose_parts(parts, stored)])
        return await self.hashes.of(data_key(upload.id), algorithm)

    async def is_joined(self, upload: Staging) -> bool:
        """SeaweedFS 4.18 does not say that a multipart upload has ended. It lists no parts for it."""
        try:
            await self._client.call("head_object", Key=data_key(upload.id))
        except S3Fault as fault:
            if fault.store_status != 404:
                raise
            return False
        return True

    async def join(self, upload: Staging, parts: Sequence[tuple[int, str]]) -> str | None:
        """Returns the ETag of the whole, or None if an earlier attempt has joined the parts."""
        try:
            return await self.multipart(upload).complete(parts)
        except S3Fault as fault:
            if fault.code == "NoSuchUpload":
                return None
            raise blame_caller(fault) from None

    async def copy_to(self, key: str, upload: Staging, blob: Assembled) -> None:
        await Copy(
            self._client, upload.id, blob.place or data_key(upload.id), blob.version, blob.size, key
        ).run()

    async def abort(self, upload: Staging) -> None:
        if upload.handle:
            await self.multipart(upload).abort()

    async def discard(self, upload: Staging) -> None:
        await self.abort(upload)
        folder = layout.upload_key(upload.id) + "/"
        if not await self._versions.erase_staged(folder):
            async for page in list_objects(self._client, folder):
                for staged in page.objects:
                    await self._remove(staged.key)

    async def sweep(self, started_before: Instant, keep: frozenset[str], *, dry_run: bool) -> int:
        swept = set()

        def take(key: str, started: float) -> bool:
            name = key.removeprefix(layout.UPLOADS).partition("/")[0]
            if not key.startswith(layout.UPLOADS) or not name or name in keep or started >= started_before:
                return False
            swept.add(name)
            return not dry_run

        # The objects come first, as the keys may lack the right to list multipart uploads.
        async for page in list_objects(self._client, layout.UPLOADS):
            for staged in page.objects:
                if take(staged.key, staged.modified_at):
                    await self._remove(staged.key)
        async for listed in list_multiparts(self._client, layout.UPLOADS):
            multipart = Multipart(self._client, listed["Key"], listed["UploadId"])
            # With neither time it is kept. It then has no part, and takes no room.
            started = listed.get("Initiated") or await multipart.first_part_time()
            if started and take(multipart.key, started.timestamp() * SECOND):
                await multipart.abort()
        return len(swept)

    async def _join(self, upload: Staging, parts: Sequence[tuple[int, str]]) -> None:
        try:
            if not parts:  # S3 completes no upload without a part
                with closing(Spool()) as nothing:
                    parts = [(1, await self.multipart(upload).send_part(1, nothing))]
        except S3Fault as fault:
            if fault.code != "NoSuchUpload":  # S3 answers that if an earlier attempt completed the upload
                raise blame_caller(fault) from None
        else:
            await self.join(upload, parts)

    async def _remove(self, key: str) -> None:
        await abort_noted_copy(self._client, key)
        await self._client.call_if_present("delete_object", Key=key)


def data_key(upload_id: str) -> str:
    return layout.upload_key(upload_id) + "/data"


def choose_parts(wanted: Sequence[tuple[int, str]], stored: Sequence[Part]) -> list[Part]:
    present = {(part.number, part.etag): part for part in stored}
    chosen = []
    for number, etag in wanted:
        if (part := present.get((number, etag.strip('"')))) is None:
            raise layout.missing_part(number)
        chosen.append(part)
    return chosen


def blame_caller(fault: S3Fault) -> Exception:
    """The caller's mistake that an error code stands for, or else the fault itself."""
    match fault.code:
        case "NoSuchUpload":
            return layout.unknown_upload()
        case "InvalidPart" if "same length" in fault.reason or "same size" in fault.reason:
            return BadRequest(
                "CompletionFailed",
                f'the storage refuses these parts: "{fault.reason}" Send parts of one size, or ask the '
                "hold's operator to set storage.pass_through to `uploads`",
            )
        case "InvalidPart" | "InvalidPartOrder":
            reason = f'"{fault.reason}"' if fault.reason else fault.code
            return BadRequest("MissingParts", f"the storage will not join these parts: {reason}")
        case "EntityTooSmall":
            return BadRequest("CompletionFailed", "on S3 every part but the last must be at least 5 MiB")
        case "EntityTooLarge":
            return BadRequest("UploadFailed", "this is more than the storage takes in one part or blob")
    return fault
