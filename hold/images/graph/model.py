"""How manifests make up images, as a pure value.

A *node* is one manifest in one repository. Its *parts* are the children that it names as an index, and the
manifests that refer to it, such as signatures. An *image* is a node that is no part of another in its repository.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from hold.base.digest import Digest
from hold.base.image_names import REFERRER_TAG_LENGTH, is_referrer_tag, referrer_tag
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.images.manifests.times import Times


class Key(NamedTuple):
    repository: str
    digest: Digest


class Node(NamedTuple):
    key: Key
    rkey: str
    times: Times
    tags: tuple[str, ...] = ()
    direct: bool = True
    has_record: bool = False
    """Its owner's PDS has or had a record of it, and so may have tags for it."""
    suspect: bool = False
    """That record is absent, perhaps by accident."""
    subject: Digest | None = None

    @property
    def subjects(self) -> set[str]:
        """What it may refer to, each as a referrer's tag names it."""
        tags = {tag[:REFERRER_TAG_LENGTH] for tag in self.tags if len(tag) >= REFERRER_TAG_LENGTH}
        return tags | {referrer_tag(self.subject)} if self.subject else tags

    @property
    def age_order(self) -> tuple[Instant, str]:
        """The node that was pushed last sorts last."""
        return self.times.pushed_at, self.rkey


Edges = Mapping[Key, Sequence[Key]]


class ImageGraph:
    def __init__(
        self,
        nodes: Iterable[Node],
        children: Mapping[Digest, Sequence[Digest]],
        layers: Mapping[Digest, Mapping[int, Size]],
    ) -> None:
        """`layers` has the size of each blob that a manifest is charged for, by the blob's number."""
        self.nodes = {node.key: node for node in sorted(nodes, key=lambda node: node.age_order)}
        """Oldest first."""
        self.layers = layers
        self.children: dict[Key, list[Key]] = {}
        self.referrers: dict[Key, list[Key]] = {}
        self.children_elsewhere: dict[Key, list[Key]] = {}
        """The children that an index needs, and that only other repositories have."""
        self._link_children(children)
        self._link_referrers()
        self.indexes_of = reversed_edges(self.children)
        self.images = self._find_images()

    def parts(self, key: Key) -> Sequence[Key]:
        return [*self.children.get(key, ()), *self.referrers.get(key, ())]

    def needs(self, key: Key) -> Sequence[Key]:
        """What must stay for as long as this node does."""
        return [*self.parts(key), *self.children_elsewhere.get(key, ())]

    def own_tags(self, key: Key) -> Sequence[str]:
        """Without the tags by which a part only says what it refers to."""
        tags = self.nodes[key].tags
        return tags if key in self.images else [tag for tag in tags if not is_referrer_tag(tag)]

    def last_pull(self, key: Key) -> Instant | None:
        """An AppView serves an index by itself, so the pull of a child counts for the index too."""
        return self._last_pulls.get(key)

    def size_of(self, keys: Iterable[Key]) -> Size:
        """The bytes of these nodes' layers, with each layer counted once."""
        return sum(self._layers_of(keys).values(), NO_BYTES)

    def freed_by(self, going: Collection[Key]) -> Size:
        """How far the user's usage falls if exactly these nodes are removed."""
        return sum(self.layers_lost_with(going).values(), NO_BYTES)

    def layers_lost_with(self, going: Collection[Key], repository: str | None = None) -> dict[int, Size]:
        """The layers that the user, or else one repository, no longer has without these nodes."""
        nodes = [key for key in self.nodes if repository in (None, key.repository)]
        staying = self._layers_of(key for key in nodes if key not in going)
        lost = self._layers_of(key for key in nodes if key in going)
        return {blob: size for blob, size in lost.items() if blob not in staying}

    def _layers_of(self, keys: Iterable[Key]) -> dict[int, Size]:
        found: dict[int, Size] = {}
        for key in keys:
            found.update(self.layers.get(key.digest, ()))
        return found

    @cached_property
    def _last_pulls(self) -> dict[Key, Instant]:
        latest: dict[Key, Instant] = {}
        seen: set[Key] = set()
        pulls = [(node.times.pulled_at, key) for key, node in self.nodes.items() if node.times.pulled_at]
        for at, key in sorted(pulls, reverse=True):
            latest |= dict.fromkeys(reach([key], lambda each: self.indexes_of.get(each, ()), seen), at)
        return latest

    def _link_children(self, children: Mapping[Digest, Sequence[Digest]]) -> None:
        places = defaultdict(list)
        for key in self.nodes:
            places[key.digest].append(key)
        for key in self.nodes:
            for digest in children.get(key.digest, ()):
                if (child := Key(key.repository, digest)) in self.nodes:
                    self.children.setdefault(key, []).append(child)
                elif digest in places:
                    self.children_elsewhere.setdefault(key, []).extend(places[digest])

    def _link_referrers(self) -> None:
        by_tag = {(key.repository, referrer_tag(key.digest)): key for key in self.nodes}
        for key, node in self.nodes.items():
            for name in node.subjects:
                if (subject := by_tag.get((key.repository, name), key)) != key:
                    self.referrers.setdefault(subject, []).append(key)

    def _find_images(self) -> dict[Key, Node]:
        subjects_of = reversed_edges(self.referrers)
        images = {key for key in self.nodes if key not in self.indexes_of and key not in subjects_of}
        seen: set[Key] = set()
        reach(images, self.parts, seen)
        # Tags can make manifests refer to each other in a ring. The oldest of those is then taken for the image.
        for key in self.nodes:
            if key not in seen and key not in self.indexes_of:
                for subject in subjects_of[key]:
                    self.referrers[subject].remove(key)
                images.add(key)
                reach([key], self.parts, seen)
        return {key: node for key, node in self.nodes.items() if key in images}


def reach(
    start: Iterable[Key], step: Callable[[Key], Iterable[Key]], seen: set[Key] | None = None
) -> list[Key]:
    """The nodes that can be reached from `start`, itself first, without passing those `seen`. They are added to it."""
    seen = set() if seen is None else seen
    found = [key for key in dict.fromkeys(start) if key not in seen]
    seen.update(found)
    for key in found:  # The list grows as it is read.
        for other in step(key):
            if other not in seen:
                seen.add(other)
                found.append(other)
    return found


def reversed_edges(edges: Edges) -> dict[Key, list[Key]]:
    sources: dict[Key, list[Key]] = {}
    for source, targets in edges.items():
        for target in targets:
            sources.setdefault(target, []).append(source)
    return sources
