import base64
import bz2
import gzip
import io
import json
import lzma
import tarfile

import pytest
import zstandard

from hold.client.oci import files
from hold.client.oci.errors import ImageError
from hold.client.oci.manifest import MAX_DEPTH, MAX_JSON_SIZE
from hold.client.oci.reference import Reference, parse_reference
from hold.client.oci.source import open_image
from tests.support.images import (
    FOREIGN_LAYER,
    MANIFEST,
    Layout,
    docker_files,
    files_in,
    noise,
    sha256,
    skopeo,
    tar_of,
    umoci_image,
)


@pytest.fixture
def layout(tmp_path):
    return Layout(tmp_path / "layout")


def load(source, name=None, target=None):
    """The image, after checking that each blob reads as its digest."""
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    with open_image(source, name, target and parse_reference(target)) as image:
        for digest, blob in image.blobs.items():
            with blob.open() as stream:
                assert sha256(stream.read()) == digest
        return image


def digests(image):
    return [manifest.digest for manifest in image.manifests]


def in_zstd_frames(data):
    """As pzstd writes them: each after a frame to be skipped. The first is shorter than a tar header."""
    skipped = b"\x50\x2a\x4d\x18\x04\0\0\0size"
    return b"".join(skipped + zstandard.compress(part) for part in (data[:100], data[100:]))


def with_a_long_zstd_window(data):
    parameters = zstandard.ZstdCompressionParameters(window_log=31)
    stream = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    return stream.compress(data) + stream.flush()


ZSTD = [zstandard.compress, in_zstd_frames, with_a_long_zstd_window]


@pytest.mark.parametrize("pack", [None, bytes, gzip.compress, bz2.compress, lzma.compress, *ZSTD])
@pytest.mark.parametrize("prefix", ["", "./"])
def test_a_layout_reads_alike_in_every_wrapping(layout, pack, prefix):
    layer = layout.layer("a", 100_000)
    root = layout.list(layout.image([layer, layer]), "v1")
    members = {prefix + name: data for name, data in files_in(layout.path).items()}
    image = load(pack(tar_of(members)) if pack else layout.path)
    assert digests(image) == [root["digest"]]
    assert image.root.data == layout.file(root).read_bytes()
    assert len(image.blobs) == 2


def test_children_come_once_and_before_their_index(layout):
    amd, arm = layout.image([layout.layer("a")]), layout.image([layout.layer("b")], "arm64")
    proof = layout.attestation(amd)
    inner = layout.index([amd, proof])
    root = layout.list(layout.index([inner, arm, amd]))
    assert digests(load(layout.path)) == [item["digest"] for item in (amd, proof, inner, arm, root)]


@pytest.mark.parametrize("absent", ["manifest", "layer"])
def test_a_platform_that_was_not_saved_is_left_out(layout, absent):
    layer = layout.layer("b")
    amd, arm = layout.image([layout.layer("a")]), layout.image([layer], "arm64")
    root = layout.list(layout.index([amd, arm]))
    gone = arm if absent == "manifest" else layer
    layout.file(gone).unlink()
    image = load(layout.path)
    assert digests(image) == [amd["digest"], root["digest"]]
    assert len(image.blobs) == 2
    assert image.left_out == [f"linux/arm64 is left out: {absent} {gone['digest']} is missing"]


def test_an_index_with_only_an_attestation_left_is_refused(layout):
    amd = layout.image([layout.layer("a")])
    layout.list(layout.index([amd, layout.attestation(amd)]))
    layout.file(amd).unlink()
    with pytest.raises(ImageError, match="none of its images"):
        load(layout.path)


def test_index_json_may_be_the_multi_platform_index(layout):
    for architecture in ("amd64", "arm64"):
        layout.list(layout.image([layout.layer(architecture)], architecture))
    image = load(layout.path)
    assert (len(image.manifests), image.root.data) == (3, (layout.path / "index.json").read_bytes())


def test_a_foreign_layer_travels_only_without_urls(layout):
    linked = layout.blob(b"linked", FOREIGN_LAYER) | {"urls": ["https://example.invalid/layer"]}
    only_here = layout.blob(b"only here", FOREIGN_LAYER)
    absent = {"mediaType": FOREIGN_LAYER, "digest": sha256(b"absent"), "size": 6}
    layout.list(layout.image([linked, only_here, absent]))
    image = load(layout.path)
    assert image.blobs.keys() == {image.root.config.digest, only_here["digest"]}


def test_inline_data_stands_in_for_a_file(layout):
    layer = layout.blob(b"{}") | {"data": base64.b64encode(b"{}").decode()}
    layout.list(layout.image([layer]))
    layout.file(layer).unlink()
    assert layer["digest"] in load(layout.path).blobs


def test_choosing_among_several_images(layout):
    one = layout.list(layout.image([layout.layer("a")]), "docker.io/library/app:v1")
    two = layout.list(layout.image([layout.layer("b")]), "v2")
    for name, target, expected in [
        ("app:v1", "x:v2", one),
        (None, "x:v2", two),
        (two["digest"], None, two),
    ]:
        assert load(layout.path, name, target).root.digest == expected["digest"]
    with pytest.raises(ImageError, match=r"several images.*app:v1, v2"):
        load(layout.path, None, "x")
    with pytest.raises(ImageError, match="'v3' does not name"):
        load(layout.path, "v3")


def test_a_new_docker_archive_keeps_its_manifest(layout):
    root = layout.list(layout.image([layout.layer("a")]), "v1")
    layout.list(layout.image([]) | {"annotations": {"io.containerd.manifest.subject": root["digest"]}})
    assert load(tar_of(docker_files([b"other"]) | files_in(layout.path))).root.digest == root["digest"]


def test_an_empty_index_json_falls_back_to_the_docker_listing():
    members = docker_files([b"layer"]) | {"index.json": b'{"schemaVersion":2,"manifests":null}'}
    assert [layer.digest for layer in load(tar_of(members)).root.layers] == [sha256(b"layer")]


def test_an_old_docker_archive_with_links_and_a_foreign_layer():
    members = docker_files([b"base", b"same", b"same"])
    foreign = {
        "mediaType": FOREIGN_LAYER,
        "digest": sha256(b"packed"),
        "size": 6,
        "urls": ["https://a.invalid"],
    }
    listing = json.loads(members["manifest.json"])
    listing[0]["LayerSources"] = {sha256(b"base"): foreign}
    members["manifest.json"] = json.dumps(listing).encode()
    del members["1/layer.tar"]
    image = load(tar_of(members, {"1/layer.tar": "../2/layer.tar"}))
    assert [layer.digest for layer in image.root.layers] == [foreign["digest"], *[sha256(b"same")] * 2]
    assert len(image.blobs) == 2


def test_compressed_layers_in_a_docker_archive_say_so():
    assert (
        load(tar_of(docker_files([b"layer"], compress=True))).root.layers[0].media_type.endswith("tar+gzip")
    )


def test_skopeo_archives(tmp_path):
    source = umoci_image(tmp_path)
    original = load(source)
    skopeo("copy", f"oci:{source}:v1", f"oci-archive:{tmp_path}/oci.tar:v1")
    skopeo("copy", f"oci:{source}:v1", f"docker-archive:{tmp_path}/docker.tar:example/app:v1")
    assert load(tmp_path / "oci.tar").root.layers == original.root.layers
    with open_image(source) as image, image.blobs[image.root.config.digest].open() as config:
        diff_ids = json.load(config)["rootfs"]["diff_ids"]
    assert [layer.digest for layer in load(tmp_path / "docker.tar", "app:v1").root.layers] == diff_ids


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda layout, layer, root: layout.file(layer).unlink(), "layer sha256:.* is missing"),
        (lambda layout, layer, root: layout.file(layer).write_bytes(b"short"), "has 5 bytes, and should"),
        (lambda layout, layer, root: layout.file(root).write_bytes(bytes(root["size"])), "is damaged"),
        (lambda layout, layer, root: (layout.path / "index.json").unlink(), "expected an OCI layout"),
        (
            lambda layout, layer, root: layout.list(root | {"digest": "sha256:../../x"}),
            "is not 'sha256:' and",
        ),
        (lambda layout, layer, root: layout.list(root | {"size": -1}), "no valid size"),
    ],
)
def test_a_damaged_layout_names_its_fault(layout, damage, message):
    layer = layout.layer("a")
    damage(layout, layer, layout.list(layout.image([layer])))
    with pytest.raises(ImageError, match=message):
        load(layout.path)


def huge_header():
    member = tarfile.TarInfo("name")
    member.type, member.size = tarfile.GNUTYPE_LONGNAME, 2**40
    return member.tobuf(tarfile.GNU_FORMAT)


GOOD = docker_files([b"layer"])
WITHOUT_LAYER = {name: data for name, data in GOOD.items() if name != "0/layer.tar"}
BAD_ARCHIVES = [
    (b"", "not a tar archive"),
    (b"plain text" * 100, "not a tar archive"),
    (huge_header(), "a header is larger"),
    (tar_of(GOOD)[:1500], "damaged"),
    (tar_of(GOOD)[:1024], "cut short"),
    (gzip.compress(tar_of(GOOD))[:-20], "compressed archive is damaged"),
    (gzip.compress(b"x" * 1000), "does not hold a tar"),
    (b"\x28\xb5\x2f\xfd" + b"\xff" * 100, "compressed archive is damaged: zstd"),
    (zstandard.compress(tar_of(GOOD))[:-20], "empty or cut short"),
    (zstandard.compress(tar_of(GOOD | {"large": noise(1, 300_000)}))[:-20_000], "tar archive is damaged"),
    (tar_of({"etc/hosts": b""}), "expected an OCI layout"),
    (tar_of({"index.json": b"[" * 100_000}), "nested too deeply"),
    (tar_of({"index.json": bytes(MAX_JSON_SIZE + 1)}), "larger than 4.0 MB"),
    (tar_of({"index.json": json.dumps({"manifests": [{}] * 2001}).encode()}), "more than 2000 entries"),
    (tar_of(GOOD | {"0/layer.tar": b"other"}), "0/layer.tar is damaged"),
    (tar_of(WITHOUT_LAYER, {"0/layer.tar": "layer.tar"}), "more than 16 links"),
]


@pytest.mark.parametrize(("archive", "message"), BAD_ARCHIVES, ids=[message for _, message in BAD_ARCHIVES])
def test_a_bad_archive_names_its_fault(archive, message):
    with pytest.raises(ImageError, match=message):
        load(archive)


def test_names_and_links_stay_inside_the_archive(tmp_path):
    (tmp_path / "outside").write_bytes(b"layer")
    with pytest.raises(ImageError, match="not a file in the archive"):
        load(tar_of(WITHOUT_LAYER, {"0/layer.tar": str(tmp_path / "outside")}))
    (tmp_path / "a.tar").write_bytes(tar_of(GOOD | {str(tmp_path / "planted"): b"x"}))
    load(tmp_path / "a.tar")
    assert files_in(tmp_path).keys() == {"a.tar", "outside"}


@pytest.mark.parametrize(("limit", "message"), [("MAX_MEMBERS", "members"), ("MAX_UNPACKED_SIZE", "unpacks")])
def test_archive_limits(monkeypatch, limit, message):
    monkeypatch.setattr(files, limit, 2)
    with pytest.raises(ImageError, match=message):
        load(gzip.compress(tar_of(GOOD)))


def test_depth_is_limited_and_repeats_cost_nothing(layout):
    item = layout.image([])
    for _ in range(MAX_DEPTH):
        item = layout.index([item] * 100)
    layout.list(item, "deepest")
    layout.list(layout.index([item]), "too-deep")
    assert len(load(layout.path, "deepest").manifests) == MAX_DEPTH + 1
    with pytest.raises(ImageError, match="nested more than 8 deep"):
        load(layout.path, "too-deep")


def test_a_schema_1_manifest_is_refused(layout):
    layout.list(layout.json({"schemaVersion": 1}, MANIFEST))
    with pytest.raises(ImageError, match="schemaVersion 2"):
        load(layout.path)


def test_references():
    digest = sha256(b"")
    assert parse_reference("team/my-app__x:V1.2") == Reference("team/my-app__x", "V1.2")
    assert parse_reference("app").tag_or_default == "latest"
    assert parse_reference(f"app@{digest}").tag_or_default is None
    assert parse_reference(f"app:v1@{digest}").version == digest
    for text in ("", "App", "a//b", "../a", "a:", "a:-x", "a@sha256:12", "host:5000/app", "a" * 256, "a\n"):
        with pytest.raises(ValueError, match="is not"):
            parse_reference(text)
