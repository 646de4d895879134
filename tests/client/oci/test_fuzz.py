"""Whatever is done to an archive, reading it gives an image or an ImageError."""

import gzip
import io
import json
import random
import tarfile
from collections import Counter

import zstandard

from hold.client.oci.errors import ImageError
from hold.client.oci.source import open_image
from tests.support.images import INDEX, MANIFEST, Layout, docker_files, files_in, sha256, tar_of

ODD_VALUES = [None, True, -1, 1.5, 2**70, "", "../x", "\ud800", "\0", [], [None], [[]], {}, {"a": {}}, INDEX]


def outcome(archive):
    try:
        with open_image(io.BytesIO(archive)) as image:
            for blob in image.blobs.values():
                with blob.open() as stream:
                    assert len(stream.read()) == blob.size
    except ImageError:
        return "refused"
    return "read"


def mutate_json(rng, value):
    if not value or not isinstance(value, dict | list) or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    copy = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    copy[key] = mutate_json(rng, value[key])
    if rng.random() < 0.1:
        del copy[key]
    return copy


def mutate_header(rng, archive, offsets):
    """The checksum is repaired, or few changes would get past it."""
    start = rng.choice(offsets)
    header = bytearray(archive[start : start + 512])
    for _ in range(rng.randint(1, 3)):
        header[rng.choice([0, 124, 125, 133, 156, 156, 157, rng.randrange(512)])] = rng.choice(
            b"012579xgLKS-\xff\x80"
        )
    header[148:156] = b" " * 8
    header[148:155] = b"%06o\0" % sum(header)
    return archive[:start] + header + archive[start + 512 :]


def test_damaged_bytes(tmp_path):
    layout = Layout(tmp_path)
    layout.list(layout.index([layout.image([layout.blob(b"layer")])]))
    rng, seen = random.Random(1), Counter()
    for archive in (tar_of(files_in(tmp_path)), tar_of(docker_files([b"a", b"b"]), {"x" * 200: "0"})):
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            offsets = [member.offset for member in tar]
        for _ in range(400):
            seen[outcome(mutate_header(rng, archive, offsets))] += 1
            data = bytearray(
                rng.choice([archive, gzip.compress(archive, mtime=0), zstandard.compress(archive)])
            )
            data[rng.randrange(len(data))] = rng.randrange(256)
            seen[outcome(data[: rng.choice([None, rng.randrange(len(data))])])] += 1
    assert min(seen["read"], seen["refused"]) > 100


def test_damaged_json(tmp_path):
    layout = Layout(tmp_path)
    image = layout.image([layout.blob(b"layer") | {"urls": ["u"], "data": "bGF5ZXI="}])
    documents = [
        (item, json.loads(layout.file(item).read_bytes())) for item in (image, layout.index([image]))
    ]
    members, docker = files_in(tmp_path), docker_files([b"a"])
    listing = json.loads(docker["manifest.json"])
    listing[0]["LayerSources"] = {sha256(b"a"): image | {"mediaType": MANIFEST}}
    rng, seen = random.Random(2), Counter()
    for _ in range(400):
        item, document = rng.choice(documents)
        data = json.dumps(mutate_json(rng, document)).encode()
        index = {"manifests": [item | {"digest": sha256(data), "size": len(data)}]}
        index = mutate_json(rng, index) if rng.random() < 0.3 else index
        changed = {"index.json": json.dumps(index).encode(), f"blobs/sha256/{sha256(data)[7:]}": data}
        seen[outcome(tar_of(members | changed))] += 1
        seen[outcome(tar_of(docker | {"manifest.json": json.dumps(mutate_json(rng, listing)).encode()}))] += 1
    assert min(seen["read"], seen["refused"]) > 50
