"""Reads the archive of an older `docker save`, which has manifest.json and no registry manifest.

An OCI manifest is made for it. The config keeps its bytes, so the image ID stays the same.
"""

import re
from functools import partial
from typing import Any, NamedTuple

from hold.base.digest import algorithm_of, digest_from_hex, digest_of, is_digest
from hold.client import Blob
from hold.client.oci.choice import Entry
from hold.client.oci.errors import ImageError
from hold.client.oci.files import GZIP_MAGIC, ZSTD_MAGIC, File, Tar
from hold.client.oci.image import Image
from hold.client.oci.manifest import (
    OCI_CONFIG,
    OCI_LAYER,
    Descriptor,
    build_manifest,
    expect_list,
    expect_object,
    expect_texts,
    parse_descriptor,
    parse_json,
    parse_object,
)

LISTING = "manifest.json"


class Saved(NamedTuple):
    entry: Entry  # Its identity is the image ID, which is the digest of the config.
    layers: int


def saved_images(tar: Tar, listing: File) -> list[Saved]:
    images = []
    for number, item in enumerate(expect_list(parse_json(listing.read_json_text(), LISTING), LISTING)):
        where = f"{LISTING}[{number}]"
        fields = expect_object(item, where)
        if not isinstance(fields.get("Config"), str):
            raise ImageError(f"{where} names no Config")
        names = expect_texts(fields.get("RepoTags"), f"{where}.RepoTags")
        path = fields["Config"]
        entry = Entry(_image_id(tar, path), names, partial(_load, tar, fields, where), aliases=[path])
        images.append(Saved(entry, len(expect_list(fields.get("Layers"), f"{where}.Layers"))))
    return images


def _image_id(tar: Tar, path: str) -> str:
    if named := _digest_in(path):
        return named
    file = tar.find(path)
    return digest_of(file.read_json_text()) if file else path


def _digest_in(path: str) -> str | None:
    """The digest that a file is named after, as in `<hex>.json`, `<hex>.tar.gz` and `blobs/sha256/<hex>`."""
    digest = digest_from_hex(re.split("[/:_-]", path)[-1].partition(".")[0])
    return digest if is_digest(digest) else None


def _load(tar: Tar, fields: dict[str, Any], where: str) -> Image:
    config, diff_ids = _read_config(_require(tar, fields["Config"]))
    paths = expect_texts(fields.get("Layers"), f"{where}.Layers")
    if len(paths) != len(diff_ids):
        raise ImageError(f"{where} lists {len(paths)} layers, and its config lists {len(diff_ids)}")
    sources = expect_object(fields.get("LayerSources") or {}, f"{where}.LayerSources")
    blobs = {config.digest: config}
    layers: dict[str, Descriptor] = {}
    for path, diff_id in zip(paths, diff_ids, strict=True):
        source = parse_descriptor(sources[diff_id], f"{where}.LayerSources") if diff_id in sources else None
        if source and source.is_foreign and source.urls:
            layers[diff_id] = source
        elif diff_id not in layers:
            blob, layers[diff_id] = _read_layer(_require(tar, path), diff_id)
            blobs[blob.digest] = blob
    described = Descriptor(OCI_CONFIG, config.digest, config.size)
    return Image([build_manifest(described, [layers[diff_id] for diff_id in diff_ids])], blobs)


def _require(tar: Tar, name: str) -> File:
    file = tar.find(name)
    if file is None:
        raise ImageError(f"{LISTING} names {name[:200]!r}, which is not a file in the archive")
    return file


def _read_config(file: File) -> tuple[Blob, tuple[str, ...]]:
    data = file.read_json_text()
    named = _digest_in(file.name)
    config = Blob.from_bytes(data, algorithm=algorithm_of(named or ""))
    if named and named != config.digest:
        raise ImageError(f"config {file.name} is damaged: it hashes to {config.digest}")
    rootfs = expect_object(parse_object(data, file.name).get("rootfs"), f"{file.name}: rootfs")
    return config, expect_texts(rootfs.get("diff_ids"), f"{file.name}: rootfs.diff_ids")


def _read_layer(file: File, diff_id: str) -> tuple[Blob, Descriptor]:
    with file.open() as stream:
        magic = stream.read(4)
    suffix = "+gzip" if magic.startswith(GZIP_MAGIC) else "+zstd" if magic == ZSTD_MAGIC else ""
    # `diff_id` is the digest of the uncompressed layer. So a compressed layer can be checked only if its file is
    # named after its own digest, as some tools do.
    named = _digest_in(file.name)
    expected = diff_id if not suffix else named if named != diff_id else None
    blob = Blob.from_opener(file.open, algorithm=algorithm_of(expected or diff_id))
    if expected not in (None, blob.digest):
        raise ImageError(f"layer {file.name} is damaged: it hashes to {blob.digest}, not {expected!s:.140}")
    return blob, Descriptor(OCI_LAYER + suffix, blob.digest, blob.size)
