"""Pure edits of a manifest. A push never removes anything: it adds what is missing, and updates `renewed_at`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.base.quantities import KB, Instant, Size
from hold.images.manifests.push import Push
from hold.records.ledger.model import NO_REPOSITORY, AbsentLayer, Layer, Manifest, Placement

FREE_BLOB_SIZE = 64 * KB
MAX_LAYERS = 4000
MAX_CHILDREN = 2000
MAX_TAGS = 1000
_MAX_UNCHARGED = 16


class FreeRoom(NamedTuple):
    """How much of a user's allowance for small blobs that are not charged is left."""

    size: Size
    already_free: Collection[Digest] = ()
    """These need no room, because the user already stores them without charge."""


def with_layers(manifest: Manifest, sizes: Mapping[Digest, Size], new_key: Callable[[], str]) -> Manifest:
    added = tuple(
        Layer(new_key(), digest, size) for digest, size in sizes.items() if digest not in manifest.charged
    )
    absent = tuple(layer for layer in manifest.absent if layer.digest not in sizes)
    _require_at_most(len(manifest.layers) + len(added) + len(absent), MAX_LAYERS, "layer records")
    return replace(manifest, layers=manifest.layers + added, absent=absent)


def renewed(manifest: Manifest, now: Instant) -> Manifest:
    placements = manifest.placements or {NO_REPOSITORY: Placement("", now, now)}
    return replace(
        manifest, placements={name: place._replace(renewed_at=now) for name, place in placements.items()}
    )


def with_push(before: Manifest, push: Push, now: Instant, new_key: Callable[[], str]) -> Manifest:
    """The manifest in the push's repository, naming all that the push names. `with_stored` must come next."""
    place = before.placements.get(push.repository) or Placement(new_key(), now, now)
    tags = tuple(sorted({*place.tags, *push.tags})) if push.direct else place.tags
    children = tuple(sorted({*before.children, *push.children} - {push.digest}))
    _require_at_most(len(tags), MAX_TAGS, "tags in a repository")
    _require_at_most(len(children), MAX_CHILDREN, "children")
    placements = {name: other for name, other in before.placements.items() if name != NO_REPOSITORY}
    placements[push.repository] = place._replace(direct=place.direct or push.direct, tags=tags)
    config = before.config or (push.config.digest if push.config else None)
    named = [*push.layers, push.config] if push.config and push.config.digest != config else push.layers
    absent = {layer.digest: layer for layer in before.absent} | {
        layer.digest: AbsentLayer(layer.digest, layer.media_type, layer.foreign)
        for layer in named
        if layer.digest not in (before.referenced if layer is push.config else before.charged)
    }
    after = replace(
        before, placements=placements, config=config, children=children, absent=tuple(absent.values())
    )
    return renewed(replace(after, subject=push.subject or before.subject), now)


def with_stored(
    manifest: Manifest,
    stored: Mapping[Digest, Size],
    unrecorded_children: Collection[Digest],
    room: FreeRoom,
    new_key: Callable[[], str],
) -> Manifest:
    """The manifest with a reference to each blob that it names and that is in `stored`.

    Layers are charged. A small config or manifest is not, while it fits in the user's free room.
    """
    charged = {layer.digest: stored[layer.digest] for layer in manifest.absent if layer.digest in stored}
    uncharged, free_room = dict(manifest.uncharged), room.size
    for digest in filter(None, (manifest.config, manifest.digest, *unrecorded_children)):
        size = stored.get(digest)
        if size is None or digest in charged or digest in uncharged or digest in manifest.charged:
            continue
        fits = size <= free_room or digest in room.already_free
        if fits and size <= FREE_BLOB_SIZE and len(uncharged) < _MAX_UNCHARGED:
            uncharged[digest] = size
            free_room -= size
        else:
            charged[digest] = size
    after = with_layers(manifest, charged, new_key)
    return replace(after, uncharged=uncharged, absent=tuple(sorted(after.absent)))


def without_tag(manifest: Manifest, repository: str, tag: str) -> Manifest:
    place = manifest.placements[repository]
    untagged = place._replace(tags=tuple(name for name in place.tags if name != tag))
    return replace(manifest, placements={**manifest.placements, repository: untagged})


def without_placements(manifest: Manifest, repositories: Collection[str]) -> Manifest:
    """Take the manifest out of these repositories. If it is then in none, its layer records are removed too."""
    kept = {name: place for name, place in manifest.placements.items() if name not in repositories}
    return replace(manifest, placements=kept) if kept else Manifest(manifest.user, manifest.digest)


def without_layer(manifest: Manifest, rkey: str) -> Manifest:
    return replace(manifest, layers=tuple(layer for layer in manifest.layers if layer.rkey != rkey))


def _require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise BadRequest("InvalidManifest", f"a manifest can have at most {limit} {what}")
