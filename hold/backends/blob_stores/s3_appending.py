"""Uploads on S3 that arrive in order, in segments of any size. S3 itself takes no small part but the last.

The bytes are cut into parts of one size. A segment that does not fill its part is stored as an object of its own, a
*piece*. The segment that fills the part is sent together with the pieces before it, which are then deleted. So a
blob that is smaller than a part needs no multipart upload. A segment's etag says which kind it is:

    piece <name> <etag>     the object <uploads>/<id>/<name>
    part <etag>             the next part of the multipart upload

The process keeps the hash so far, and a copy of the pieces. Another process reads back what it lacks.
"""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncIterable, Sequence
from contextlib import ExitStack, aclosing, closing, suppress
from itertools import takewhile
from typing import NamedTuple

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.off_loop import consume, off_loop
from hold.backends.blob_stores.s3_client import S3Client
from hold.backends.blob_stores.s3_reading import ObjectReader
from hold.backends.blob_stores.s3_spool import Spool
from hold.backends.blob_stores.s3_staging import S3Staging, data_key
from hold.backends.blob_stores.store import Assembled, Part, Staging
from hold.base.digest import Algorithm, digest_from_hex
from hold.base.errors import BadRequest, Unavailable
from hold.base.quantities import NO_BYTES

_REMEMBERED_UPLOADS = 256
_DELETES_AT_ONCE = 16


class _Progress(NamedTuple):
    """What this process knows of an upload, as it was after the segment `last`."""

    last: Part
    hasher: "hashlib._Hash | None"
    pieces: Spool | None


class S3Appending:
    def __init__(self, client: S3Client, staging: S3Staging) -> None:
        self._client = client
        self._staging = staging
        self._progress: dict[str, _Progress] = {}

    async def append(
        self, upload: Staging, earlier: Sequence[Part], chunks: AsyncIterable[bytes]
    ) -> tuple[Staging, Part]:
        hasher = self._hash_after(upload, earlier)
        with ExitStack() as unwanted:
            segment = unwanted.enter_context(closing(Spool()))
            await consume(chunks, segment.write, *([hasher.update] if hasher else []))
            await self._delete_spent_pieces(upload, earlier)
            whole = segment
            if _last_pieces(earlier):
                whole = unwanted.enter_context(closing(await self._take_pieces(upload, earlier)))
                await off_loop(lambda: whole.extend(segment))
            if whole.size >= self._client.options.part_size:
                upload, etag = await self._send_part(upload, earlier, whole)
                pieces = None
            else:
                name = f"piece-{secrets.token_hex(8)}"
                etag = (
                    f"piece {name} {await segment.send(self._client, 'put_object', Key=_key(upload, name))}"
                )
                pieces = whole
                unwanted.pop_all()
                if segment is not whole:
                    segment.close()
        added = Part(len(earlier) + 1, segment.size, etag)
        self._remember(upload, _Progress(added, hasher, pieces))
        return upload, added

    async def assemble(self, upload: Staging, parts: Sequence[Part], algorithm: Algorithm) -> Assembled:
        hasher = self._hash_after(upload, parts) if algorithm == "sha256" else None
        key, version = await self._join(upload, parts)
        if hasher is None or version is None:
            return await self._staging.hashes.of(key, algorithm)
        size = sum((part.size for part in parts), NO_BYTES)
        return Assembled(digest_from_hex(hasher.hexdigest()), size, version, key)

    def forget(self, upload_id: str) -> None:
        if (known := self._progress.pop(upload_id, None)) and known.pieces:
            known.pieces.close()

    def close(self) -> None:
        for upload_id in list(self._progress):
            self.forget(upload_id)

    async def _join(self, upload: Staging, segments: Sequence[Part]) -> tuple[str, str | None]:
        """The key of one object with all the bytes. Its ETag is None if it may have been made of other segments."""
        etags, pieces = _part_etags(segments), _last_pieces(segments)
        if not etags and len(pieces) == 1:
            _, name, etag = pieces[0].etag.split(" ", 2)
            return _key(upload, name), f'"{etag}"'
        key = data_key(upload.id)
        if pieces:
            with closing(await self._take_pieces(upload, segments)) as rest:
                if not etags:
                    return key, f'"{await rest.send(self._client, "put_object", Key=key)}"'
                try:
                    etags.append((await self._staging.send_part(upload, len(etags) + 1, rest)).etag)
                except BadRequest as error:
                    if error.name != layout.unknown_upload().name:
                        raise
                    return key, None  # An earlier attempt has joined the parts.
        return key, await self._staging.join(upload, list(enumerate(etags, 1)))

    async def _send_part(self, upload: Staging, earlier: Sequence[Part], spool: Spool) -> tuple[Staging, str]:
        started = upload if upload.handle else await self._staging.begin(upload.id)
        try:
            part = await self._staging.send_part(started, len(_part_etags(earlier)) + 1, spool)
        except Exception:
            if started is not upload:  # Nobody else will learn its handle.
                with suppress(Unavailable):
                    await self._staging.abort(started)
            raise
        return started, f"part {part.etag}"

    def _hash_after(self, upload: Staging, segments: Sequence[Part]) -> "hashlib._Hash | None":
        if not segments:
            return hashlib.sha256()
        known = self._progress.get(upload.id)
        return known.hasher.copy() if known and known.hasher and known.last == segments[-1] else None

    async def _take_pieces(self, upload: Staging, segments: Sequence[Part]) -> Spool:
        """The bytes since the last full part. The caller closes them."""
        known = self._progress.get(upload.id)
        if known and known.pieces and known.last == segments[-1]:
            self._progress[upload.id] = known._replace(pieces=None)
            return known.pieces
        with ExitStack() as on_failure:
            spool = on_failure.enter_context(closing(Spool()))
            for piece in _last_pieces(segments):
                reader = ObjectReader(self._client, _piece_key(upload, piece), layout.unknown_upload)
                async with aclosing(reader.chunks()) as chunks:
                    await consume(chunks, spool.write)
            on_failure.pop_all()
        return spool

    async def _delete_spent_pieces(self, upload: Staging, segments: Sequence[Part]) -> None:
        """The caller has stored that the last segment filled a part, so the pieces in that part are not needed."""
        spent = [] if _last_pieces(segments) else _last_pieces(segments[:-1])
        for start in range(0, len(spent), _DELETES_AT_ONCE):
            keys = (_piece_key(upload, piece) for piece in spent[start : start + _DELETES_AT_ONCE])
            # One that is left goes when the upload is discarded.
            await asyncio.gather(
                *(self._client.call("delete_object", Key=key) for key in keys), return_exceptions=True
            )

    def _remember(self, upload: Staging, progress: _Progress) -> None:
        self.forget(upload.id)
        self._progress[upload.id] = progress
        if len(self._progress) > _REMEMBERED_UPLOADS:
            self.forget(next(iter(self._progress)))


def _key(upload: Staging, name: str) -> str:
    return f"{layout.upload_key(upload.id)}/{name}"


def _piece_key(upload: Staging, piece: Part) -> str:
    return _key(upload, piece.etag.split(" ")[1])


def _part_etags(segments: Sequence[Part]) -> list[str]:
    return [each.etag.removeprefix("part ") for each in segments if each.etag.startswith("part ")]


def _last_pieces(segments: Sequence[Part]) -> list[Part]:
    return list(takewhile(lambda each: each.etag.startswith("piece "), reversed(segments)))[::-1]
