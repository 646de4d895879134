"""Pure edits of a manifest. A push never removes anything: it adds what is missing, and updates `renewed_at`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.base.quantities import KB, Instant, Size
from hold.images.manifests.push import Push
from hold.records.ledger.model import NO_REPOSITORY, Layer, Manifest, Placement

FREE_BLOB_SIZE = 64 * KB
MAX_LAYERS = 4000
MAX_CHILDREN = 2000
MAX_TAGS = 1000
_MAX_UNCHARGED = 16


def with_layers(
    manifest: Manifest, sizes: Mapping[Digest, Size], now: Instant, new_key: Callable[[], str]
) -> Manifest:
    added = tuple(
        Layer(new_key(), digest, size) for digest, size in sizes.items() if digest not in manifest.charged
    )
    _require_at_most(len(manifest.layers) + len(added), MAX_LAYERS, "layer records")
    placements = manifest.placements or {NO_REPOSITORY: Placement("", now, now)}
    return replace(
        manifest,
        layers=manifest.layers + added,
        placements={name: place._replace(renewed_at=now) for name, place in placements.items()},
    )


def with_push(
    before: Manifest,
    push: Push,
    stored: Mapping[Digest, Size],
    *,
    free_room: Size,
    already_free: Collection[Digest],
    now: Instant,
    new_key: Callable[[], str],
) -> Manifest:
    """The manifest after a push. Blobs that are not in `stored` are left out.

    A small config, and the manifest's own bytes, are not charged while they fit in `free_room`. A blob in
    `already_free` needs no room, because the user already stores it without charge.
    """
    charged = {layer.digest: stored[layer.digest] for layer in push.layers if layer.digest in stored}
    uncharged = dict(before.uncharged)
    for digest in (push.config.digest, push.digest) if push.config else (push.digest,):
        size = stored.get(digest)
        if size is None or digest in charged or digest in uncharged or digest in before.charged:
            continue
        fits = size <= free_room or digest in already_free
        if fits and size <= FREE_BLOB_SIZE and len(uncharged) < _MAX_UNCHARGED:
            uncharged[digest] = size
            free_room -= size
        else:
            charged[digest] = size

    after = with_layers(before, charged, now, new_key)
    place = after.placements.get(push.repository) or Placement(new_key(), now, now)
    tags = tuple(sorted({*place.tags, push.tag})) if push.direct and push.tag else place.tags
    children = tuple(sorted({*before.children, *push.children} - {push.digest}))
    _require_at_most(len(tags), MAX_TAGS, "tags in a repository")
    _require_at_most(len(children), MAX_CHILDREN, "children")
    placements = {name: other for name, other in after.placements.items() if name != NO_REPOSITORY}
    placements[push.repository] = place._replace(direct=place.direct or push.direct, tags=tags)
    config = before.config or (push.config.digest if push.config else None)
    return replace(after, placements=placements, uncharged=uncharged, config=config, children=children)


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
