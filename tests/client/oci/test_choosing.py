"""Which of an archive's entries is pushed, and what comes along with it."""

import io
import json

import pytest

from hold.client.oci.errors import ImageError
from hold.client.oci.reference import parse_reference
from hold.client.oci.source import open_image
from tests.support.images import (
    INDEX,
    REF_NAME,
    Layout,
    artifact,
    cosign_tag,
    docker_archive,
    docker_files,
    document,
    edited,
    files_in,
    sha256,
    sha512,
    tar_of,
)


@pytest.fixture
def layout(tmp_path):
    return Layout(tmp_path / "layout")


def load(source, target="app", name=None, **options):
    source = io.BytesIO(source) if isinstance(source, bytes) else source.path
    with open_image(source, name, parse_reference(target), **options) as image:
        return image


def listing_entry(layout, image, names):
    fields = document(layout, image)
    config, *layers = (
        "blobs/" + b["digest"].replace(":", "/") for b in (fields["config"], *fields["layers"])
    )
    return {"Config": config, "RepoTags": names, "Layers": layers}


def with_listing(layout, *entries):
    return tar_of(files_in(layout.path) | {"manifest.json": json.dumps(entries).encode()})


def archive_of(names, form, layout):
    """Each image's only layer is its name."""
    if form == "manifest.json":
        return docker_archive({name: name.encode() for name in names})
    listing = []
    for name in names:
        image, tag = layout.image([layout.blob(name.encode())]), name.rpartition(":")[2]
        annotations = {REF_NAME: name if form == "podman" else tag}
        annotations |= {"io.containerd.image.name": name} if form == "containerd" else {}
        layout.list(image | {"annotations": annotations})
        listing.append(listing_entry(layout, image, [name]))
    return with_listing(layout, *listing) if form == "both lists" else layout


@pytest.mark.parametrize("form", ["manifest.json", "containerd", "podman", "both lists"])
@pytest.mark.parametrize(
    ("names", "target", "chosen"),
    [
        (["web:v1", "db:latest"], "web", "web:v1"),
        (["web:v1", "db:latest"], "web:latest", None),
        (["web:v1", "db:latest"], "cache", None),
        (["web:v1", "db:v2"], "web:v2", None),
        (["web:v1", "web:v2", "db:latest"], "web", None),
        (["web:v1", "web:latest"], "web", "web:latest"),
        (["db:v1", "db:latest"], "web", None),
        (["web:v1", "my-web:latest"], "web", "web:v1"),
        (["docker.io/library/redis:7", "bitnami/redis:latest"], "redis", "docker.io/library/redis:7"),
        (["redis:7", "bitnami/redis:8"], "redis:8", None),
        (["a/web:v1", "b/web:v2"], "web:v1", None),
        (["a/web:v1", "a/db:v1"], "web:v1", "a/web:v1"),
        (["a/web:v1", "a/db:v1"], "b/web:v1", None),
        (["localhost:5000/a/web:v1", "b/web:v1"], "a/web:v1", "localhost:5000/a/web:v1"),
        (["db:latest"], "web:v1", "db:latest"),
    ],
)
def test_the_target_chooses_within_its_own_repository(layout, form, names, target, chosen):
    archive = archive_of(names, form, layout)
    if chosen:
        assert load(archive, target).root.layers[0].digest == sha256(chosen.encode())
    else:
        with pytest.raises(ImageError, match=f"choose with --image from: {', '.join(names)}$"):
            load(archive, target)


def test_an_untyped_latest_does_not_beat_the_repositorys_name(layout):
    layout.list(layout.image([layout.layer("a")]), "web")
    latest = layout.list(layout.image([layout.layer("b")]), "latest")
    with pytest.raises(ImageError, match="several images"):
        load(layout, "web")
    assert load(layout, "web:latest").root.digest == load(layout, "db").root.digest == latest["digest"]


def test_a_docker_archive_is_chosen_from_by_repository_tag_or_image_id():
    archive = docker_archive({"team/web:v1": b"web", None: b"unnamed"})
    unnamed = load(docker_archive({None: b"unnamed"})).root
    with pytest.raises(ImageError, match=f"from: team/web:v1, {unnamed.config.digest}"):
        load(archive)
    for name in (unnamed.config.digest, unnamed.config.digest[7:] + ".json"):
        assert load(archive, name=name).root == unnamed
    for name in ("web", "team/web", "v1", "web:v1"):
        assert load(archive, name=name).root.layers[0].digest == sha256(b"web")


def test_one_name_for_two_images_is_answered_with_their_digests(layout):
    one, two = (layout.list(layout.image([layout.layer(name)]), "v1") for name in "ab")
    with pytest.raises(ImageError, match=f"from: {one['digest']}, {two['digest']}"):
        load(layout, "app:v1")


def test_an_image_that_only_the_docker_listing_has_counts(layout):
    db, web = layout.list(layout.image([layout.blob(b"db")]), "latest"), layout.image([layout.blob(b"web")])
    archive = with_listing(
        layout, listing_entry(layout, db, ["db:latest"]), listing_entry(layout, web, ["web:v1"])
    )
    assert load(archive, "web").root.layers[0].digest == sha256(b"web")
    assert load(archive, "db").root.digest == db["digest"]


def test_the_docker_listing_of_a_platform_is_not_a_second_image(layout):
    amd = layout.image([layout.layer("a")])
    root = layout.list(layout.index([amd, layout.image([], "arm64")]), "v1")
    assert load(with_listing(layout, listing_entry(layout, amd, ["web:v1"]))).root.digest == root["digest"]


@pytest.mark.parametrize(
    ("one", "two", "merged"),
    [
        ({}, {}, False),
        ({"architecture": "arm64"}, {"architecture": "arm64", "variant": "v8"}, False),
        ({}, {"variant": "v3"}, True),
        ({"os": "windows", "os.version": "10.0.17763"}, {"os": "windows", "os.version": "10.0.20348"}, True),
    ],
)
def test_unnamed_images_are_one_index_only_if_their_platforms_differ(layout, one, two, merged):
    for name, platform in (("a", one), ("b", two)):
        image = layout.image([layout.layer(name)])
        layout.list(image | {"platform": image["platform"] | platform})
        layout.list(layout.attestation(image))
    assert load(layout, name=image["digest"]).root.digest == image["digest"]
    if merged:
        assert len(load(layout).manifests) == 5
    else:
        with pytest.raises(ImageError, match="several images"):
            load(layout)


def test_platforms_that_the_docker_listing_names_differently_are_two_images(layout):
    web, db = (layout.list(layout.image([layout.layer(name)], name)) for name in ("amd64", "arm64"))
    archive = with_listing(
        layout, listing_entry(layout, web, ["web:v1"]), listing_entry(layout, db, ["db:v1"])
    )
    assert load(archive, "web").root.digest == web["digest"]
    with pytest.raises(ImageError, match="several images"):
        load(archive, "app")


def test_a_referrer_is_no_platform_of_the_index(layout):
    amd, arm = (layout.list(layout.image([layout.layer(name)], name)) for name in ("amd64", "arm64"))
    signature = layout.list(artifact(layout, "signature", arm))
    image = load(layout)
    assert [child.digest for child in image.root.children] == [amd["digest"], arm["digest"]]
    assert [item.digest for item in image.referrers] == [signature["digest"]]


def test_a_referrer_is_pushed_alone_only_when_it_is_named(layout):
    image = layout.list(layout.image([layout.layer("a")]), "v1")
    sbom = layout.list(artifact(layout, "sbom", image), "latest")
    assert load(layout, "app").root.digest == image["digest"]
    assert load(layout, "app:latest").root.digest == sbom["digest"]
    assert load(layout, name=sbom["digest"]).root.digest == sbom["digest"]


def test_a_signature_without_its_image(layout):
    elsewhere = layout.image([])
    layout.file(elsewhere).unlink()
    signature = layout.list(artifact(layout, "signature", elsewhere))
    layout.list(artifact(layout, "countersignature", signature))
    alone = load(layout)
    assert (alone.root.digest, len(alone.referrers), alone.left_out) == (signature["digest"], 1, [])
    image = layout.list(layout.image([layout.layer("a")]))
    beside = load(layout)
    assert (beside.root.digest, beside.referrers) == (image["digest"], [])
    assert beside.left_out == [
        f"the referrer {signature['digest']} is left out: its subject {elsewhere['digest']} is not here"
    ]


def test_a_referrer_that_cannot_travel_is_reported(layout):
    image = layout.list(layout.image([layout.layer("a")]))
    partial = layout.list(artifact(layout, "partial", image))
    layout.file(document(layout, partial)["layers"][0]).unlink()
    layout.list(
        artifact(layout, "loose") | {"annotations": {"io.containerd.manifest.subject": image["digest"]}}
    )
    missing, loose = load(layout).left_out
    assert "is missing" in missing and "it has no subject" in loose
    assert load(layout, referrers=False).left_out == []


def test_what_cosign_saved_gets_its_tags(layout):
    def save(item, kind):
        return layout.list(item | {"annotations": {"kind": f"dev.cosignproject.cosign/{kind}"}})

    image = save(layout.image([layout.layer("a")]), "image")
    signature, proof = save(artifact(layout, "signature"), "sigs"), save(artifact(layout, "proof"), "atts")
    assert load(layout).referrer_tags == {
        cosign_tag(image): signature["digest"],
        cosign_tag(image, ".att"): proof["digest"],
    }


def test_referrers_may_form_a_long_chain_or_a_ring(layout):
    image = item = layout.list(layout.image([]), "v1")
    for number in range(30):
        item = layout.list(artifact(layout, number, item))
    one, two = artifact(layout, "one"), artifact(layout, "two")
    for referrer, subject in ((one, item), (two, one), (one, two)):
        layout.list(referrer, cosign_tag(subject))
    loaded = load(layout)
    assert (loaded.root.digest, len(loaded.referrers), len(loaded.referrer_tags)) == (image["digest"], 32, 3)


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("in_an_index", [False, True])
def test_a_manifest_that_disagrees_with_its_config_is_refused(layout, count, in_an_index):
    layers = [layout.layer(name) for name in "abc"]
    image = edited(layout, layout.image(layers[:2]), layers=layers[:count])
    layout.list(layout.index([layout.image([], "arm64"), image]) if in_an_index else image)
    with pytest.raises(ImageError, match=f"lists {count} layers?, and its config lists 2"):
        load(layout)


def test_an_artifact_may_borrow_an_images_config_type(layout):
    image = layout.image([])
    config = document(layout, image)["config"] | layout.blob(b"", "application/vnd.oci.image.config.v1+json")
    layout.list(edited(layout, image, config=config, layers=[layout.layer("a")]))
    assert len(load(layout).root.layers) == 1


def test_an_image_that_is_called_an_index_is_refused(layout):
    layout.list(edited(layout, layout.image([layout.layer("a")]), mediaType=None) | {"mediaType": INDEX})
    with pytest.raises(ImageError, match="media type of an index"):
        load(layout)


def test_a_docker_archive_with_sha512_diff_ids():
    members = docker_files([b"layer"])
    members["config"] = json.dumps({"rootfs": {"diff_ids": [sha512(b"layer")]}}).encode()
    members["manifest.json"] = json.dumps([{"Config": "config", "Layers": ["0/layer.tar"]}]).encode()
    assert load(tar_of(members)).root.layers[0].digest == sha512(b"layer")
