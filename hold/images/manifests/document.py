"""A manifest's own bytes, as a client pushed them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import orjson

from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.images.manifests.push import Push, parse_document, subject_of
from hold.protocol.lexicon import LexiconError, Lexicons
from hold.records.ledger.repository_blobs import Place

OCI_MANIFEST = "application/vnd.oci.image.manifest.v1+json"
OCI_INDEX = "application/vnd.oci.image.index.v1+json"
IMAGE_TYPES = (OCI_MANIFEST, "application/vnd.docker.distribution.manifest.v2+json")
INDEX_TYPES = (OCI_INDEX, "application/vnd.docker.distribution.manifest.list.v2+json")
MANIFEST_TYPES = (*IMAGE_TYPES, *INDEX_TYPES)


class Document(NamedTuple):
    digest: Digest
    data: bytes
    media_type: str
    """One of MANIFEST_TYPES, so that no user chooses what a browser makes of the bytes."""
    subject: Digest | None

    @classmethod
    def of(cls, digest: Digest, data: bytes, fields: Mapping[str, Any]) -> "Document":
        return cls(digest, data, _media_type(fields), subject_of(fields))

    def as_referrer(self) -> dict[str, Any]:
        """Its entry in the answer of the referrers API."""
        fields = orjson.loads(self.data)
        config, annotations = fields.get("config"), fields.get("annotations")
        kind = fields.get("artifactType") or (config.get("mediaType") if isinstance(config, dict) else None)
        entry: dict[str, Any] = {"mediaType": self.media_type, "digest": self.digest, "size": len(self.data)}
        if kind and isinstance(kind, str):
            entry["artifactType"] = kind
        if annotations and _is_text_map(annotations):
            entry["annotations"] = annotations
        return entry


def load_object(data: bytes) -> dict[str, Any]:
    try:
        fields = orjson.loads(data)
    except orjson.JSONDecodeError as error:
        raise _invalid(f"it is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise _invalid("it is not a JSON object")
    return fields


def parse_well_formed(place: Place, digest: Digest, fields: Mapping[str, Any]) -> Push:
    _require_well_formed(fields)
    try:
        return parse_document(Lexicons.bundled(), *place, digest, _named_parts(fields))
    except (LexiconError, BadRequest) as error:
        raise _invalid(str(error)) from None


def _require_well_formed(fields: Mapping[str, Any]) -> None:
    """For a manifest that is being pushed. Clients must not be able to disagree on what it names."""
    media_type = _media_type(fields)
    if fields.get("schemaVersion") != 2:
        raise _invalid("its schemaVersion must be 2")
    if fields.get("mediaType") not in (None, "", media_type):
        raise _invalid(f"its mediaType must be one of {', '.join(MANIFEST_TYPES)}")
    is_index = media_type in INDEX_TYPES
    listed, foreign = ("manifests", ("layers", "config")) if is_index else ("layers", ("manifests",))
    if misplaced := [name for name in foreign if fields.get(name)]:
        raise _invalid(f"a {media_type} has no field {misplaced[0]!r}")
    items = fields.get(listed) or []
    if not isinstance(items, list):
        raise _invalid(f"{listed!r} must be a list")
    described = [(f"{listed}[{number}]", item) for number, item in enumerate(items)]
    described += [] if is_index else [("config", fields.get("config"))]
    described += [("subject", fields["subject"])] if fields.get("subject") is not None else []
    for name, item in described:
        if not (isinstance(item, dict) and item.get("digest") and type(item.get("size")) is int):
            raise _invalid(f"{name} must be a descriptor, with a digest and a size")
    if fields.get("subject") and not subject_of(fields):
        raise _invalid("its subject's digest is malformed")
    if not _is_text_map(fields.get("annotations") or {}):
        raise _invalid("each of its annotations must be a string")


def _named_parts(fields: Mapping[str, Any]) -> dict[str, Any]:
    """What a notification would say of a well-formed manifest."""

    def brief(item: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: item[name] for name in ("mediaType", "digest", "size", "urls") if item.get(name) is not None
        }

    lists = {name: list(map(brief, fields[name])) for name in ("layers", "manifests") if fields.get(name)}
    single = {name: brief(fields[name]) for name in ("config", "subject") if fields.get(name)}
    return {"mediaType": _media_type(fields), **lists, **single}


def _media_type(fields: Mapping[str, Any]) -> str:
    if (stated := fields.get("mediaType")) in MANIFEST_TYPES:
        return str(stated)
    return OCI_INDEX if "manifests" in fields else OCI_MANIFEST


def _is_text_map(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(each, str) for each in value.values())


def _invalid(reason: str) -> BadRequest:
    return BadRequest("InvalidManifest", f"the manifest is invalid: {reason}")
