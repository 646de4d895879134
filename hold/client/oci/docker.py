"""Reads the archive of an older `docker save`, which has manifest.json and no registry manifest.

An OCI manifest is made for it. The config keeps its bytes, so the image ID stays the same.
"""

from functools import partial
from typing import Any

from hold.base.digest import PREFIX, is_digest
from hold.client import Blob
from hold.client.oci.errors import ImageError
from hold.client.oci.files import GZIP_MAGIC, ZSTD_MAGIC, File, Tar
from hold.client.oci.image import Entry, Image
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


def docker_entries(tar: Tar, listing: File) -> list[Entry]:
    entries = []
    for number, item in enumerate(expect_list(parse_json(listing.read_json_text(), LISTING), LISTING)):
        where = f"{LISTING}[{number}]"
        fields = expect_object(item, where)
        if not isinstance(fields.get("Config"), str):
            raise ImageError(f"{where} names no Config")
        names = expect_texts(fields.get("RepoTags"), f"{where}.RepoTags")
        entries.append(Entry(fields["Config"], names, partial(_load, tar, fields, where)))
    return entries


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
    config = Blob.from_bytes(data)
    named = PREFIX + file.name.removesuffix(".json")[-64:]
    if is_digest(named) and named != config.digest:
        raise ImageError(f"config {file.name} is damaged: it hashes to {config.digest}")
    rootfs = expect_object(parse_object(data, file.name).get("rootfs"), f"{file.name}: rootfs")
    return config, expect_texts(rootfs.get("diff_ids"), f"{file.name}: rootfs.diff_ids")


def _read_layer(file: File, diff_id: str) -> tuple[Blob, Descriptor]:
    with file.open() as stream:
        magic = stream.read(4)
    suffix = "+gzip" if magic.startswith(GZIP_MAGIC) else "+zstd" if magic == ZSTD_MAGIC else ""
    blob = Blob.from_opener(file.open)
    # `diff_id` is the digest of the uncompressed layer. So a compressed layer can be checked only if its file is
    # named after its own digest, as some tools do.
    named = PREFIX + file.name.partition(".")[0][-64:]
    expected = diff_id if not suffix else named if is_digest(named) and named != diff_id else blob.digest
    if blob.digest != expected:
        raise ImageError(f"layer {file.name} is damaged: it hashes to {blob.digest}, not {expected[:80]}")
    return blob, Descriptor(OCI_LAYER + suffix, blob.digest, blob.size)
