"""Pulling from a repository, and listing what it has."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from hold.backends.db.base import Database
from hold.base.digest import PREFIXES, Digest
from hold.base.errors import NotFound, Unavailable
from hold.base.image_names import is_referrer_tag, referrer_tag
from hold.base.quantities import MB, Size
from hold.images.downloads import Downloads
from hold.images.manifests import tags
from hold.images.manifests.document import IMAGE_TYPES, Document
from hold.images.manifests.stats import RepositoryStats
from hold.images.repositories.documents import Documents
from hold.images.tag_copies import TagCopier
from hold.policy.metering.sources import Download
from hold.policy.pulls.limiter import Puller
from hold.policy.pulls.status import Admission
from hold.records.crew.access import Actor
from hold.records.ledger.index import load_manifest
from hold.records.ledger.queries import require_repository
from hold.records.ledger.repository_blobs import Place, blobs_in

REFERRERS_PER_PAGE = 200
_BYTES_PER_PAGE = 2 * MB  # clients refuse an index of more than 4 MB


class Referrers(NamedTuple):
    entries: list[dict[str, Any]]
    more_after: Digest | None


class Pulled(NamedTuple):
    admission: Admission | None
    warnings: Sequence[str]


@dataclass(frozen=True)
class RepositoryReader:
    db: Database
    documents: Documents
    tag_copier: TagCopier
    downloads: Downloads
    stats: RepositoryStats

    async def find(self, place: Place, reference: str) -> Digest:
        if not reference.startswith(PREFIXES):
            await self.tag_copier.refresh(place.owner)
        if digest := await tags.resolve(self.db, place, reference):
            return digest
        raise tags.no_manifest(place, reference)

    async def describe(self, place: Place, reference: str) -> dict[str, Any]:
        """As `io.atcr.hold.defs#manifest`. The caller is likely to ask for its bytes next."""
        digest = await self.find(place, reference)
        with suppress(Unavailable):
            await self.documents.with_bytes(place.owner, digest)
        async with self.db.snapshot() as sql:
            if await tags.resolve(sql, place, digest):
                return (await tags.describe_all(sql, place, [digest]))[0]
        raise tags.no_manifest(place, reference)

    async def manifest(self, place: Place, reference: str) -> Document:
        """For a GET or a HEAD. Either shows that the image is in use, as a node that has it only asks with HEAD."""
        document = await self.documents.of(place.owner, await self.find(place, reference))
        self.downloads.pull_times.note(document.digest, Size(len(document.data)), *place)
        return document

    async def pull(self, place: Place, document: Document, puller: Puller, closing: asyncio.Event) -> Pulled:
        """Call it before a manifest's bytes are sent. They are metered, and those of an image count as a pull."""
        download = Download(document.digest, Size(len(document.data)), *place, puller.did)
        if not await self._is_an_image(place, document):
            return Pulled(None, await self.downloads.meter.record(download))
        admission = await self.downloads.admit_pull(download, puller, closing)
        warnings = await self.downloads.meter.record(download)
        await self.stats.count_pull(*place)
        return Pulled(admission, warnings)

    async def blob_size(self, place: Place, digest: Digest, writer: Actor | None = None) -> Size:
        """`writer` is the owner, if they are about to rely on the blob instead of uploading it."""
        if not await blobs_in(self.db, place, [digest]):
            raise NotFound("BlobNotFound", f"{place.repository} has no blob {digest}")
        return await self.downloads.size_for(digest, writer)

    async def meter(self, place: Place, digest: Digest, size: Size, puller: Puller) -> Sequence[str]:
        """Call it before a blob's bytes are sent."""
        self.downloads.pull_times.note(digest, size, *place)
        return await self.downloads.meter.record(Download(digest, size, *place, puller.did))

    async def tags_after(self, place: Place, after: str, limit: int) -> list[str]:
        await self.tag_copier.refresh(place.owner)
        await require_repository(self.db, place)
        async with self.db.snapshot() as sql:
            return await tags.tags_after(sql, place, after, limit)

    async def referrers(
        self, place: Place, subject: Digest, artifact_type: str | None, after: str
    ) -> Referrers:
        digests = sorted(each for each in await self._possible_referrers(place, subject) if each > after)
        entries: list[dict[str, Any]] = []
        size = 0
        for number, digest in enumerate(digests):
            with suppress(NotFound):
                document = await self.documents.of(place.owner, digest)
                entry = document.as_referrer()
                if document.subject == subject and artifact_type in (None, entry.get("artifactType")):
                    size += len(orjson.dumps(entry))
                    if entries and (len(entries) == REFERRERS_PER_PAGE or size > _BYTES_PER_PAGE):
                        return Referrers(entries, digests[number - 1])
                    entries.append(entry)
        return Referrers(entries, None)

    async def _possible_referrers(self, place: Place, subject: Digest) -> set[Digest]:
        """The first release recorded no subjects. Clients listed referrers in an index with a special tag instead."""
        found = set(await tags.with_subject(self.db, place, subject))
        if index := await tags.resolve(self.db, place, referrer_tag(subject)):
            children = (await load_manifest(self.db, place.owner, index)).children
            found.update(
                [child for child in set(children) - found if await tags.resolve(self.db, place, child)]
            )
        return found

    async def _is_an_image(self, place: Place, document: Document) -> bool:
        if document.media_type not in IMAGE_TYPES or document.subject:
            return False
        names = await tags.tags_of(self.db, place, document.digest)
        return not (names and all(map(is_referrer_tag, names)))
