"""A user of `/v2/` whose server may be killed at any moment."""

import random
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from hold.base.digest import digest_of
from tests.support.callers import Image, Refused

MOST_IMAGES = 4
TAGS = ("latest", "stable", "v1")


class Contents(NamedTuple):
    images: frozenset
    tags: dict
    """The digest that each names."""


@dataclass
class ChunkedUpload:
    location: str
    data: bytes
    acknowledged: int = 0
    sent: int = 0
    is_closing: bool = False


class RegistryPusher:
    """Pushes to one repository and deletes from it, and knows what it must contain.

    A change that got no answer has happened wholly or not at all. Each layer's upload begins before the previous one
    ends, so every kill after the first chunk interrupts an upload that has acknowledged chunks.
    """

    def __init__(self, member, repository, seed):
        self.member, self.repository, self.chance = member, repository, random.Random(seed)
        self.contents, self.unanswered = Contents(frozenset(), {}), None
        self.uploads, self.pushed = [], {}
        self.acknowledged = Counter()

    async def work(self):
        while True:
            images, tags = self.contents
            if len(images) <= self.chance.randrange(1, MOST_IMAGES):
                await self._push()
            elif tags and self.chance.random() < 0.3:
                await self._delete_tag(self.chance.choice(sorted(tags)))
            else:
                await self._delete(self.chance.choice(sorted(images, key=lambda image: image.digest)))

    async def _change(self, contents, request, status, what):
        self.unanswered = contents
        answer = await request
        self.unanswered = None
        answer.expect(status)
        self.contents = contents
        self.acknowledged[what] += 1

    async def _push(self):
        while len(self.uploads) < 2:
            data = self.chance.randbytes(self.chance.randrange(20_000, 50_000))
            self.uploads.append(upload := ChunkedUpload(await self.repository.start(), data))
            await self._send_chunk(upload)
        layer = await self._finish(self.uploads[0])
        # These are the layers that the pushers through XRPC share.
        shared = bytes([self.chance.randrange(12)]) * 2000
        image, tag = Image.of(shared, layer, config=self.chance.randbytes(40)), self.chance.choice(TAGS)
        self.pushed[self.member.uri(image.digest)] = image
        after = Contents(self.contents.images | {image}, self.contents.tags | {tag: image.digest})
        try:
            for digest, data in image.blobs.items():
                if data is not layer and not await self.repository.has_blob(digest):
                    (await self.repository.request("POST", "blobs/uploads/", data, digest=digest)).expect(201)
            await self._change(after, self.repository.put_manifest(image, tag), 201, "/v2/ pushes")
        except Refused as refused:  # GC has no grace here, and may take a blob before its manifest comes
            is_being_collected = refused.status == 503 and refused.message.endswith(
                ("is being deleted: try again", "being collected just now: try again")
            )
            assert refused.error == "MANIFEST_BLOB_UNKNOWN" or is_being_collected, refused

    async def _send_chunk(self, upload):
        """It leaves the last byte at least for the request that closes the upload."""
        start = upload.acknowledged
        upload.sent = self.chance.randrange(start + 2, len(upload.data))
        placed = {"Content-Range": f"{start}-{upload.sent - 1}"}
        answer = await self.repository.request(
            "PATCH", upload.location, upload.data[start : upload.sent], placed
        )
        assert answer.expect(202).headers["Range"] == f"0-{upload.sent - 1}"
        upload.acknowledged = upload.sent
        self.acknowledged["chunks"] += 1

    async def _finish(self, upload):
        data = upload.data
        if upload.acknowledged < len(data) - 2:
            await self._send_chunk(upload)
        upload.sent, upload.is_closing = len(data), True
        rest = data[upload.acknowledged :]
        (await self.repository.request("PUT", upload.location, rest, digest=digest_of(data))).expect(201)
        self.uploads.remove(upload)
        return data

    async def _delete(self, image):
        images, tags = self.contents
        after = Contents(images - {image}, {tag: each for tag, each in tags.items() if each != image.digest})
        request = self.repository.request("DELETE", f"manifests/{image.digest}")
        await self._change(after, request, 202, "/v2/ deletions")

    async def _delete_tag(self, tag):
        images, tags = self.contents
        after = Contents(images, {name: digest for name, digest in tags.items() if name != tag})
        await self._change(after, self.repository.request("DELETE", f"manifests/{tag}"), 202, "tags deleted")

    async def verify(self, recorded):
        """Call it after each kill, while GC does not run."""
        images = frozenset(
            self.pushed[record["manifest"]] for record in recorded if record["userDid"] == self.member.did
        )
        tags = {tag: digest for tag in TAGS if (digest := await self.repository.tagged(tag))}
        assert Contents(images, tags) in (self.contents, self.unanswered), (
            "the images or their tags are wrong"
        )
        self.contents, self.unanswered = Contents(images, tags), None
        for image in images:
            assert await self.repository.serves(image)
        assert await self.member.used() == sum(map(len, {each for image in images for each in image.layers}))
        for upload in list(self.uploads):
            await self._resume(upload)

    async def _resume(self, upload):
        status = await self.repository.get(upload.location)
        if upload.is_closing and status.kind == (404, "BLOB_UPLOAD_UNKNOWN"):  # Only the answer was lost.
            self.uploads.remove(upload)
            return
        # The range 0-0 means no bytes here, as no chunk has only one.
        last = int(status.expect(204).headers["Range"].removeprefix("0-"))
        offset = last + 1 if last else 0
        assert upload.acknowledged <= offset <= upload.sent, "an upload does not have the bytes that it took"
        self.acknowledged["uploads resumed"] += upload.acknowledged > 0
        upload.acknowledged = offset
        data = await self._finish(upload)
        assert (await self.repository.get(f"blobs/{digest_of(data)}")).expect(200).body == data
