"""A page of a repository's images, and all about one image."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hold.backends.db.base import Database
from hold.base.digest import Digest
from hold.base.quantities import Size
from hold.images.browsing import figures
from hold.images.browsing.contents import Contents, ContentsReader
from hold.images.browsing.figures import ImageRow, Sharing
from hold.images.graph.model import ImageGraph, Key, Node, reach
from hold.images.graph.reader import GraphReader
from hold.images.manifests.tags import no_manifest, resolve
from hold.images.tag_copies import TagCopier
from hold.records.blob_lifetime.numbering import find_ids
from hold.records.ledger.index import load_manifest
from hold.records.ledger.repository_blobs import Place

MOST_REFERRERS = 50


class Listed(NamedTuple):
    image: ImageRow
    kinds: Sequence[str]
    """Its platforms, or its type of artifact."""


class ImageList(NamedTuple):
    rows: Sequence[Listed]
    total: int


class Layer(NamedTuple):
    digest: Digest
    size: Size | None
    """None if it is not stored here."""
    sharing: Sharing | None


@dataclass(frozen=True)
class ImageDetails:
    image: ImageRow
    contents: Contents
    part_of: Sequence[Node]
    children: Mapping[Digest, ImageRow]
    shown: Digest
    """The manifest whose layers and config follow: for an index, one of its children."""
    shown_contents: Contents
    layers: Sequence[Layer]
    referrers: Sequence[Listed]
    referrer_count: int

    @property
    def annotations(self) -> Mapping[str, str]:
        return {**self.shown_contents.annotations, **self.contents.annotations}


@dataclass(frozen=True)
class ImageBrowser:
    db: Database
    graphs: GraphReader
    contents: ContentsReader
    tag_copier: TagCopier

    async def images(self, place: Place, *, search: str, order: str, offset: int, limit: int) -> ImageList:
        await self.tag_copier.refresh(place.owner)
        found = await self.graphs.ask(
            place.owner, lambda graph: figures.find_images(graph, place.repository, search, order)
        )
        return ImageList(await self._with_kinds(place, found[offset : offset + limit]), len(found))

    async def sizes(self, place: Place, digests: Sequence[Digest]) -> list[ImageRow]:
        """Of those of the manifests that are images."""
        keys = [Key(place.repository, digest) for digest in digests]
        return await self.graphs.ask(
            place.owner, lambda graph: figures.rows_of(graph, [key for key in keys if key in graph.images])
        )

    async def image(self, place: Place, digest: Digest, child: str = "") -> ImageDetails:
        """`child` is the digest of the index's child to show. By default that is the first."""
        owner, key = place.owner, Key(place.repository, digest)
        if not await resolve(self.db, place, digest):
            raise no_manifest(place, digest)
        await self.tag_copier.refresh(owner)
        contents = await self.contents.of(owner, digest)
        order = await self._children_in_order(place, digest, contents)
        shown = next((each for each in order if each == child), order[0] if order else digest)
        shown_contents = contents if shown == digest else await self.contents.of(owner, shown)
        sizes = (await load_manifest(self.db, owner, shown)).charged
        ids = await find_ids(self.db, sizes)

        def describe(graph: ImageGraph) -> tuple[list[ImageRow], list[Key], list[Node], dict[int, Sharing]]:
            if key not in graph.nodes:
                raise no_manifest(place, digest)
            family = reach([key], lambda each: graph.children.get(each, ()))
            referrers = list(
                dict.fromkeys(other for each in family for other in graph.referrers.get(each, ()))
            )
            rows = figures.rows_of(graph, [key, *graph.children.get(key, ()), *referrers[-MOST_REFERRERS:]])
            return (
                rows,
                referrers,
                figures.images_with(graph, key),
                figures.sharing_of(graph, key, ids.values()),
            )

        rows, referrers, part_of, sharing = await self.graphs.ask(owner, describe)
        row_of = {row.node.key.digest: row for row in rows}
        return ImageDetails(
            rows[0],
            contents,
            part_of,
            {each: row_of[each] for each in order if each in row_of},
            shown,
            shown_contents,
            [
                Layer(layer, sizes.get(layer), sharing[ids[layer]] if layer in ids else None)
                for layer in dict.fromkeys([*shown_contents.layers, *sizes])
            ],
            await self._with_kinds(place, [row_of[each.digest] for each in referrers[-MOST_REFERRERS:]]),
            len(referrers),
        )

    async def _children_in_order(self, place: Place, digest: Digest, contents: Contents) -> list[Digest]:
        recorded = set((await load_manifest(self.db, place.owner, digest)).children)
        order = dict.fromkeys([*contents.platforms, *sorted(recorded)])
        return [child for child in order if child in recorded and await resolve(self.db, place, child)]

    async def _with_kinds(self, place: Place, rows: Sequence[ImageRow]) -> list[Listed]:
        kinds = await asyncio.gather(
            *(self.contents.kinds_of(place.owner, row.node.key.digest) for row in rows)
        )
        return list(map(Listed, rows, kinds))
