"""A pushed manifest, parsed once from a notification or from a record in its owner's PDS."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from hold.base.did import Did
from hold.base.digest import Digest, is_digest, parse_digest
from hold.base.errors import BadRequest
from hold.base.media_types import is_layer_or_config_type, is_manifest_type
from hold.base.quantities import Size
from hold.protocol.lexicon import Lexicons
from hold.records.ledger.repository_blobs import Place
from hold.records.removals.entries import Entry


class Descriptor(NamedTuple):
    digest: Digest
    claimed_size: Size | None
    media_type: str
    foreign: bool = False
    """Clients fetch it from elsewhere, so it need not be stored here."""


@dataclass(frozen=True)
class Push:
    user: Did
    repository: str
    digest: Digest
    media_type: str
    config: Descriptor | None
    layers: tuple[Descriptor, ...]
    children: tuple[Digest, ...]
    """Every entry of an index. One that is not a manifest is also among the layers."""
    tags: tuple[str, ...] = ()
    direct: bool = False
    partner: str | None = None
    subject: Digest | None = None

    @property
    def place(self) -> Place:
        return Place(self.user, self.repository)

    @property
    def blobs(self) -> tuple[Descriptor, ...]:
        return (*self.layers, self.config) if self.config else self.layers

    @property
    def required(self) -> list[Descriptor]:
        """The blobs that must be stored before it is recorded. The entries of an index may come later."""
        entries = set(self.children)
        return [blob for blob in self.blobs if blob.digest not in entries]

    def is_whole_with(self, stored: Collection[Digest]) -> bool:
        return all(blob.foreign or blob.digest in stored for blob in self.required)

    def to_content(self) -> dict[str, Any]:
        """What a removed manifest's entry keeps of it."""
        fields = {"config": self.config and list(self.config), "layers": list(map(list, self.layers))}
        return fields | {
            "children": self.children,
            "tags": self.tags,
            "direct": self.direct,
            "subject": self.subject,
        }

    @classmethod
    def of_entry(cls, entry: Entry) -> "Push":
        content = entry.content
        return cls(
            entry.user,
            entry.repository,
            entry.digest,
            "",
            content["config"] and Descriptor(*content["config"]),
            tuple(Descriptor(*layer) for layer in content["layers"]),
            tuple(content["children"]),
            tuple(content["tags"]),
            content["direct"],
            subject=content.get("subject"),
        )


def _descriptor(fields: Mapping[str, Any], *, layer: bool) -> Descriptor:
    media_type = fields.get("mediaType", "")
    foreign = bool(fields.get("urls")) or ".foreign." in media_type or ".nondistributable." in media_type
    return Descriptor(
        parse_digest(fields.get("digest", "")), fields.get("size"), media_type, layer and foreign
    )


def _entries_that_are_layers(entries: Iterable[Mapping[str, Any]]) -> Iterator[Descriptor]:
    """An entry of a type that nobody knows may be a kind of manifest after all, so it is not missed if it is absent."""
    for entry in entries:
        if not is_manifest_type(media_type := entry.get("mediaType", "")):
            layer = _descriptor(entry, layer=True)
            yield layer._replace(foreign=layer.foreign or not is_layer_or_config_type(media_type))


def subject_of(document: Mapping[str, Any]) -> Digest | None:
    """The first release ignored this field, so a malformed one is no reason to refuse a notification."""
    subject = document.get("subject")
    digest = str(subject.get("digest")) if isinstance(subject, dict) else ""
    return digest if is_digest(digest) else None


def parse_push(notification: Mapping[str, Any]) -> Push:
    """From notifyManifest's input, which its lexicon has already checked."""
    if "manifestDigest" not in notification or "manifest" not in notification:
        raise BadRequest("InvalidRequest", "a push needs both manifestDigest and manifest")
    manifest = notification["manifest"]
    config, entries = manifest.get("config", {}), manifest.get("manifests", ())
    layers = [_descriptor(layer, layer=True) for layer in manifest.get("layers", ())]
    return Push(
        user=notification["userDid"],
        repository=notification["repository"],
        digest=parse_digest(notification["manifestDigest"]),
        media_type=manifest.get("mediaType", ""),
        # Go clients send an index's absent config as an empty descriptor.
        config=_descriptor(config, layer=False) if config.get("digest") else None,
        layers=(*layers, *_entries_that_are_layers(entries)),
        children=tuple(parse_digest(child.get("digest", "")) for child in entries),
        tags=tuple(filter(None, [notification.get("tag")])),
        direct=notification.get("direct", False),
        partner=notification.get("partner") or None,
        subject=subject_of(manifest),
    )


def parse_document(
    lexicons: Lexicons, user: Did, repository: Any, digest: Any, document: Mapping[str, Any]
) -> Push:
    """From a PDS record or a manifest's own JSON, which may be of any shape. Raises LexiconError or BadRequest."""
    notification = {
        "userDid": user,
        "repository": repository,
        "manifestDigest": digest,
        "manifest": dict(document),
    }
    lexicons.check_input("io.atcr.hold.notifyManifest", notification)
    return parse_push(notification)


def digests_in(document: Mapping[str, Any]) -> set[Digest]:
    """All that a PDS record or a manifest's own JSON names. It has not been checked, and may be of any shape."""
    lists = (document.get("layers"), document.get("manifests"), [document.get("config")])
    named = (
        item.get("digest")
        for items in lists
        if isinstance(items, list)
        for item in items
        if isinstance(item, dict)
    )
    return {digest for digest in map(str, named) if is_digest(digest)}
