"""Reads the list in an OCI image layout: which entries are images, and which refer to another manifest."""

import json
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from hold.client.oci.choice import Entry
from hold.client.oci.errors import ImageError
from hold.client.oci.files import Directory, File, Tar
from hold.client.oci.image import Image
from hold.client.oci.manifest import (
    MAX_MANIFESTS,
    Descriptor,
    Manifest,
    parse_descriptors,
    parse_manifest,
    parse_object,
)
from hold.client.oci.names import (
    CONTAINERD_SUBJECT,
    PULLED_REPOSITORY,
    annotation,
    names_of,
    parse_name,
    subject_of_tag,
)
from hold.client.oci.walk import Walk, blob_path

INDEX = "index.json"

# `cosign save` writes no tags. It marks each entry with a kind, from which `cosign load` makes the tag.
_COSIGN_IMAGES = ("dev.cosignproject.cosign/image", "dev.cosignproject.cosign/imageIndex")
_COSIGN_SUFFIXES = {"dev.cosignproject.cosign/sigs": ".sig", "dev.cosignproject.cosign/atts": ".att"}


class _Outline(NamedTuple):
    """What is needed of a manifest before an image is chosen."""

    subject: str | None = None
    config: str | None = None
    layers: int = 0
    children: tuple[Descriptor, ...] = ()


class _Link(NamedTuple):
    """Why an entry is a referrer. A registry can follow a link that has a tag, or that is in the manifest."""

    item: Descriptor
    subject: str
    tag: str | None = None
    can_travel: bool = True


class Layout:
    def __init__(self, files: Directory | Tar, index: File, *, referrers: bool = True) -> None:
        self._files = files
        self._with_referrers = referrers
        self._data = index.read_json_text()
        self._index = parse_object(self._data, INDEX)
        self._listed = parse_descriptors(self._index.get("manifests"), f"{INDEX}: manifests")
        self._outlines: dict[str, _Outline] = {}
        self._cosigned = {item.digest for item in self._listed if annotation(item, "kind") in _COSIGN_IMAGES}
        self._links = [link for item in self._listed for link in self._links_of(item)]
        self._referrers = {link.item.digest for link in self._links}

    def entries(self, *, known_apart: bool = False) -> list[Entry]:
        """With `known_apart`, unnamed entries are never taken for the platforms of one image."""
        images = {item.digest for item in self._listed} - self._referrers
        # A layout may hold signatures alone, to be pushed to where their image already is.
        images = images or {link.item.digest for link in self._links if link.subject not in self._referrers}
        whole = None if known_apart else self._as_one_index()
        # A tag alone is enough while every pulled image is from one repository.
        qualify = len({annotation(item, PULLED_REPOSITORY) for item in self._listed} - {None}) > 1
        entries = [
            Entry(
                item.digest,
                _with_pulled_repository(item) if qualify else names_of(item),
                partial(self._load, item),
                is_image=whole is None and item.digest in images,
            )
            for item in self._listed
        ]
        return [Entry(whole.digest, (), partial(self._load, whole)), *entries] if whole else entries

    def layer_count(self, digest: str) -> int | None:
        """None unless this is a listed manifest that has a config."""
        outline = self._outlines.get(digest)
        return outline.layers if outline and outline.config else None

    def configs_under(self, digest: str) -> set[str]:
        """The configs of a listed manifest, and of the manifests below it."""
        seen, queue, configs = {digest}, [self._outlines.get(digest, _Outline())], set()
        while queue and len(seen) <= MAX_MANIFESTS:
            outline = queue.pop()
            configs |= {outline.config} if outline.config else set()
            queue += [self._outline(child) for child in outline.children if child.digest not in seen]
            seen |= {child.digest for child in outline.children}
        return configs

    def _outline(self, item: Descriptor) -> _Outline:
        if item.digest not in self._outlines:
            try:
                manifest = Walk(self._files).read(item)
            except ImageError:  # It is reported if it is chosen. Damage to one image must not block another.
                return _Outline()
            self._outlines[item.digest] = _Outline(
                manifest.subject.digest if manifest.subject else None,
                manifest.config.digest if manifest.config else None,
                len(manifest.layers),
                manifest.children,
            )
        return self._outlines[item.digest]

    def _links_of(self, item: Descriptor) -> list[_Link]:
        tags = [parse_name(name).tag for name in names_of(item)]
        if suffix := _COSIGN_SUFFIXES.get(annotation(item, "kind") or ""):
            tags += [
                digest.replace(":", "-") + suffix for digest in self._cosigned if len(self._cosigned) == 1
            ]
        links = [_Link(item, subject, tag) for tag in tags if (subject := subject_of_tag(tag))]
        if subject := self._outline(item).subject:
            links.append(_Link(item, subject))
        if not links and (subject := annotation(item, CONTAINERD_SUBJECT)):
            links.append(_Link(item, subject, can_travel=False))
        return [link for link in links if link.subject != item.digest]

    def _as_one_index(self) -> Manifest | None:
        """Some builders make index.json itself the multi-platform index. Then no two images share a platform."""
        keep = [item.is_attestation or item.digest not in self._referrers for item in self._listed]
        members = [item for item, kept in zip(self._listed, keep, strict=True) if kept]
        images = {item.digest: item for item in members if not item.is_attestation}
        if len({item.digest for item in members}) < 2 or any(names_of(m) or not m.platform for m in members):
            return None
        if len({item.runs_on for item in images.values()}) < len(images):
            return None
        if all(keep):
            return parse_manifest(self._data)
        entries = [fields for fields, kept in zip(self._index["manifests"], keep, strict=True) if kept]
        return parse_manifest(json.dumps(self._index | {"manifests": entries}).encode())

    def _load(self, root: Descriptor | Manifest) -> Image:
        walk = Walk(self._files)
        walk.add(walk.read(root) if isinstance(root, Descriptor) else root)
        own = len(walk.manifests)
        tags = self._add_referrers(walk) if self._with_referrers else {}
        manifests = list(walk.manifests.values())
        return Image(manifests[:own], walk.blobs, list(dict.fromkeys(walk.left_out)), manifests[own:], tags)

    def _add_referrers(self, walk: Walk) -> dict[str, str]:
        """Adds those of every manifest in the walk, also of the ones that this adds. Returns their tags."""
        waiting: dict[str, list[_Link]] = defaultdict(list)
        for link in self._links:
            waiting[link.subject].append(link)
        tags = {}
        while subjects := [digest for digest in waiting if digest in walk.manifests]:
            for link in (link for subject in subjects for link in waiting.pop(subject)):
                label = f"the referrer {link.item.digest}"
                if link.can_travel:
                    walk.add_if_here(link.item, label)
                elif link.item.digest not in walk.manifests:
                    walk.left_out.append(f"{label} is left out: it has no subject, and no tag that names one")
                if link.tag and link.item.digest in walk.manifests:
                    tags[link.tag] = link.item.digest
        walk.left_out += [
            f"the referrer {link.item.digest} is left out: its subject {subject} is not here"
            for subject, links in waiting.items()
            for link in links
            if link.can_travel
            and link.item.digest not in walk.manifests
            and not self._files.find(blob_path(subject))
        ]
        return tags


def _with_pulled_repository(item: Descriptor) -> Sequence[str]:
    repository, names = annotation(item, PULLED_REPOSITORY), names_of(item)
    return [f"{repository}:{name}" for name in names if repository and ":" not in name] + names
