"""The sizes of images and what they share, as pure functions of a user's graph."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from hold.base.quantities import NO_BYTES, Instant, Size
from hold.images.graph.model import ImageGraph, Key, Node, reach, reversed_edges


class ImageRow(NamedTuple):
    node: Node
    size: Size
    """Of the layers of the manifest and all its parts, with each counted once."""
    exclusive: Size
    """What deleting it alone would free."""
    pulled_at: Instant | None
    referrers: int
    is_part: bool


class Sharing(NamedTuple):
    others: int
    """How many of the user's other images have the layer."""
    newest: Sequence[Node]


ORDERS: Mapping[str, Callable[[ImageRow], Any]] = {
    "pushed": lambda row: 0,
    "pulled": lambda row: -(row.pulled_at or 0),
    "size": lambda row: -row.size,
    "exclusive": lambda row: -row.exclusive,
    "tag": lambda row: (not row.node.tags, row.node.tags),
}
"""Rows that are equal in an order stay newest first."""

_NAMED_SHARERS = 3


def rows_of(graph: ImageGraph, keys: Sequence[Key]) -> list[ImageRow]:
    exclusive = _exclusive_sizes(graph)
    return [
        ImageRow(
            graph.nodes[key],
            graph.size_of(reach([key], graph.parts)),
            exclusive.get(key, NO_BYTES),
            graph.last_pull(key),
            len(graph.referrers.get(key, ())),
            key not in graph.images,
        )
        for key in keys
    ]


def find_images(graph: ImageGraph, repository: str, search: str, order: str) -> list[ImageRow]:
    """A part that has a tag is listed too, as people know it by that. A digest also finds the image that has it."""
    wanted = search.lower()

    def matches(key: Key) -> bool:
        return any(wanted in tag.lower() for tag in graph.own_tags(key)) or any(
            each.digest.startswith(wanted) or each.digest.partition(":")[2].startswith(wanted)
            for each in (reach([key], graph.parts) if wanted[4:] else [key])
        )

    listed = [key for key in _standing_alone(graph) if key.repository == repository and matches(key)]
    return sorted(rows_of(graph, listed[::-1]), key=ORDERS[order])


def images_with(graph: ImageGraph, key: Key) -> list[Node]:
    """The images that the node is a part of."""
    wholes = _wholes(graph)
    return [
        graph.nodes[each]
        for each in reach([key], lambda part: wholes.get(part, ()))[1:]
        if each in graph.images
    ]


def sharing_of(graph: ImageGraph, image: Key, blobs: Collection[int]) -> dict[int, Sharing]:
    holders: dict[int, list[Key]] = {blob: [] for blob in blobs}
    for key in graph.nodes:
        for blob in graph.layers.get(key.digest, ()):
            if blob in holders:
                holders[blob].append(key)
    wholes, found = _wholes(graph), {}
    for blob, keys in holders.items():
        others = [
            graph.nodes[key]
            for key in reach(keys, lambda part: wholes.get(part, ()))
            if key in graph.images and key != image
        ]
        others.sort(key=lambda node: node.age_order, reverse=True)
        found[blob] = Sharing(len(others), others[:_NAMED_SHARERS])
    return found


def _wholes(graph: ImageGraph) -> dict[Key, list[Key]]:
    return reversed_edges({key: graph.parts(key) for key in graph.nodes})


def _standing_alone(graph: ImageGraph) -> list[Key]:
    return [key for key in graph.nodes if key in graph.images or graph.own_tags(key)]


def _exclusive_sizes(graph: ImageGraph) -> Mapping[Key, Size]:
    """For all images in one pass: a node, and then a layer, belongs to the one image that needs it, or to none."""
    owners: dict[Key, Key | None] = {}
    for image in _standing_alone(graph):
        waiting: list[tuple[Key, Key | None]] = [(image, image)]
        while waiting:
            key, owner = waiting.pop()
            if key in owners:
                if owners[key] in (None, owner):
                    continue
                owner = None
            owners[key] = owner
            waiting += [(other, owner) for other in graph.needs(key)]
    layers: dict[int, tuple[Key | None, Size]] = {}
    for key in graph.nodes:
        owner = owners.get(key)
        for blob, size in graph.layers.get(key.digest, {}).items():
            layers[blob] = (owner if layers.get(blob, (owner,))[0] == owner else None, size)
    sizes: Counter[Key] = Counter()
    for owner, size in layers.values():
        if owner:
            sizes[owner] += size
    return {key: Size(size) for key, size in sizes.items()}
