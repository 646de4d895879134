"""Choosing what goes, as pure functions. A preview shows a choice, and a run carries out the same one.

Both functions find the nodes that stay for their own sake. Whatever those need stays too, and the rest goes.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from hold.base.digest import Digest
from hold.base.image_names import is_referrer_tag
from hold.base.quantities import EPOCH, NO_BYTES, Duration, Instant, Size
from hold.base.units import format_duration
from hold.images.cleanup.policy import Policy
from hold.images.graph.model import Edges, ImageGraph, Key, Node, reach, reversed_edges
from hold.images.manifests.immutable_tags import ImmutableTags
from hold.images.tag_copies import TagReading
from hold.records.removals.takedowns import TakenDownManifests

Exemption = Literal["appview", "tags-unknown", "waiting", "immutable", "takedown"]
"""Why a node stays although no rule keeps it."""


_BEFORE_ALL = (Instant(-(2**63)), "")


class Going(NamedTuple):
    """An image that goes, with the parts that go along. A part that several share is listed under the last."""

    image: Node
    reason: str
    parts: Sequence[Node]
    size: Size

    @property
    def tags(self) -> list[str]:
        """The image's own, and the ordinary tags of its parts."""
        return [
            *self.image.tags,
            *(tag for part in self.parts for tag in part.tags if not is_referrer_tag(tag)),
        ]


@dataclass(frozen=True)
class Choice:
    images: Sequence[Going] = ()
    """Oldest first."""
    freed: Size = NO_BYTES
    needs: Edges = field(default_factory=dict)
    """Among the nodes that go, those that each one needs. They are removed after it."""
    exempt: Mapping[Exemption, int] = field(default_factory=dict)
    waiting: Size = NO_BYTES
    """How much more would be freed without the manifests that may be waiting for an index."""
    kept_by: Mapping[Key, Digest] = field(default_factory=dict)
    """For each named manifest that must stay, an index that needs it."""
    absent: Sequence[Key] = ()
    """The named manifests that do not exist."""
    seen: Collection[Key] = ()
    """All the nodes that the choice was made among."""

    @property
    def keys(self) -> set[Key]:
        return {node.key for going in self.images for node in (going.image, *going.parts)}


@dataclass(frozen=True)
class Criteria:
    policies: Sequence[Policy]
    immutable: ImmutableTags
    now: Instant
    grace: Duration
    pds_tags: TagReading | None
    """A complete reading of the owner's tag records, if there is one to rely on."""
    taken_down: TakenDownManifests


def choose_by_policies(graph: ImageGraph, criteria: Criteria) -> Choice:
    by_repository = defaultdict(list)
    for key, node in graph.nodes.items():
        by_repository[key.repository].append(node)
    kept: list[Key] = []
    exempt: dict[Key, Exemption] = {}
    rules = {}
    for repository, nodes in by_repository.items():
        rules[repository] = own = _RepositoryRules(graph, criteria, repository, nodes)
        for node in nodes:
            if own.keep(node):
                kept.append(node.key)
            elif exemption := own.exemption(node):
                exempt[node.key] = exemption
    staying: set[Key] = set()
    reach([*kept, *_in_no_image(graph)], graph.needs, staying)
    only_exempt = {key: exemption for key, exemption in exempt.items() if key not in staying}
    reach((key for key, why in exempt.items() if why != "waiting"), graph.needs, staying)
    waiting = reach(exempt, graph.needs, staying)
    choice = _without(graph, staying, lambda node: rules[node.key.repository].reason(node))
    parts = {part for key in only_exempt for part in graph.parts(key)}
    return replace(
        choice,
        exempt=Counter(why for key, why in only_exempt.items() if key not in parts),
        waiting=graph.freed_by({*choice.keys, *waiting}) - choice.freed if waiting else NO_BYTES,
    )


def choose_by_name(graph: ImageGraph, named: Collection[Key]) -> Choice:
    """A named manifest takes along its parts, apart from those that have a tag or belong to another image too."""
    asked = set(named)

    def needs(key: Key) -> Iterator[Key]:
        yield from graph.children.get(key, ())
        yield from graph.children_elsewhere.get(key, ())
        yield from (referrer for referrer in graph.referrers.get(key, ()) if referrer not in asked)

    stand_alone = [key for key in graph.nodes if key in graph.images or graph.own_tags(key)]
    staying = set(reach([*(key for key in stand_alone if key not in asked), *_in_no_image(graph)], needs))
    return replace(
        _without(graph, staying, lambda _: "it was named"),
        kept_by={child: key.digest for key in sorted(staying) for child in needs(key) if child in asked},
        absent=sorted(asked - graph.nodes.keys()),
    )


class _RepositoryRules:
    def __init__(self, graph: ImageGraph, criteria: Criteria, repository: str, nodes: Sequence[Node]) -> None:
        self._graph = graph
        self._criteria = criteria
        self._policies = [policy for policy in criteria.policies if policy.covers(repository)]
        self._includes_appview = all(policy.include_appview for policy in self._policies)
        # A signature whose image has gone is an image too, but it must not take the place of a real one.
        real = [node for node in nodes if not _lacks_an_ordinary_tag(node)]
        self._last_kept = {
            is_referrer: [self._oldest_among_the_newest(policy, rivals) for policy in self._policies]
            for is_referrer, rivals in ((False, real), (True, nodes))
        }

    def keep(self, node: Node) -> bool:
        """A part has no say of its own, unless it has a tag, or was pushed again by itself after its indexes."""
        tags = self._graph.own_tags(node.key)
        if not (tags or self._stands_by_itself(node)):
            return False
        used_at = max(
            node.times.pushed_at, node.times.tag_found_at or EPOCH, self._graph.last_pull(node.key) or EPOCH
        )
        return not self._policies or any(
            any(map(policy.keeps_tag, tags))
            or (policy.keep_within is not None and used_at > self._criteria.now - policy.keep_within)
            or (bool(tags and policy.keep_last) and node.age_order >= oldest)
            for policy, oldest in zip(
                self._policies, self._last_kept[_lacks_an_ordinary_tag(node)], strict=True
            )
        )

    def exemption(self, node: Node) -> Exemption | None:
        if not (node.direct or self._includes_appview):
            return "appview"
        if not self._knows_tags_of(node):
            return "tags-unknown"
        if any(self._criteria.immutable.cover(node.key.repository, tag) for tag in node.tags):
            return "immutable"
        if (
            node.subjects & self._criteria.taken_down.as_subjects
            or node.key.digest in self._criteria.taken_down.children
        ):
            return "takedown"
        return "waiting" if self._may_wait_for_an_index(node) else None

    def reason(self, node: Node) -> str:
        counts = [policy.keep_last for policy in self._policies if policy.keep_last]
        globs = dict.fromkeys(glob for policy in self._policies for glob in policy.keep_tags)
        spans = [policy.keep_within for policy in self._policies if policy.keep_within is not None]
        clauses = []
        if not node.tags:
            clauses += ["it has no tag"] if counts or globs else []
        else:
            newest = (
                f"{most} newest tagged images"
                if (most := max(counts, default=0)) > 1
                else "newest tagged image"
            )
            clauses += [f"it is older than the {newest}"] if most else []
            clauses += [f"no tag matches {' or '.join(globs)}"] if globs else []
        clauses += [f"it was not pushed or pulled in the last {format_duration(max(spans))}"] if spans else []
        return ", and ".join(clauses)

    def _oldest_among_the_newest(self, policy: Policy, nodes: Sequence[Node]) -> tuple[Instant, str]:
        """An image that stays whatever the rule says takes none of its places, unless it is only immutable."""
        tagged = [
            node.age_order
            for node in (nodes if policy.keep_last else ())
            if node.tags
            and node.key in self._graph.images
            and (node.direct or policy.include_appview)
            and self._knows_tags_of(node)
        ]
        count = policy.keep_last or 0
        return tagged[-count] if 0 < count <= len(tagged) else _BEFORE_ALL

    def _knows_tags_of(self, node: Node) -> bool:
        if not node.has_record:
            return True
        reading = self._criteria.pds_tags
        if reading is None or node.suspect or node.key.digest in reading.disputed:
            return False
        return reading.started_at >= node.times.pushed_at

    def _may_wait_for_an_index(self, node: Node) -> bool:
        """A child whose index has come waits no longer, unless it has been pushed again since."""
        is_young = node.times.pushed_at > self._criteria.now - self._criteria.grace
        return is_young and not (node.tags or node.times.had_tag) and self._stands_by_itself(node)

    def _stands_by_itself(self, node: Node) -> bool:
        graph = self._graph
        pushes = [graph.nodes[index].times.pushed_at for index in graph.indexes_of.get(node.key, ())]
        return node.key in graph.images or max(pushes, default=node.times.pushed_at) < node.times.pushed_at


def _lacks_an_ordinary_tag(node: Node) -> bool:
    return all(map(is_referrer_tag, node.tags))


def _in_no_image(graph: ImageGraph) -> set[Key]:
    """Indexes with made-up digests can name each other in a ring, and none of those can be removed."""
    return graph.nodes.keys() - reach(graph.images, graph.parts)


def _without(graph: ImageGraph, staying: Collection[Key], reason: Callable[[Node], str]) -> Choice:
    needs = {
        key: [other for other in graph.needs(key) if other not in staying]
        for key in graph.nodes
        if key not in staying
    }
    needed = reversed_edges(needs)
    listed: set[Key] = set()
    images = []
    for key in reversed([key for key in needs if key not in needed]):
        image, *parts = (graph.nodes[each] for each in reach([key], needs.__getitem__, listed))
        images.append(Going(image, reason(image), parts, graph.size_of(reach([key], graph.parts))))
    return Choice(
        images[::-1],
        graph.freed_by(listed),
        {key: others for key, others in needs.items() if others},
        seen=graph.nodes.keys(),
    )
