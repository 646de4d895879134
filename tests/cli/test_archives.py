"""`hold push` sends the image that was meant, whole, or else refuses."""

import json

import zstandard

from tests.support.images import (
    docker_archive,
    document,
    edited,
    files_in,
    sha256,
    skopeo,
    tar_of,
    tool,
    umoci_image,
)


def layers_of(reference):
    return [layer["digest"] for layer in json.loads(skopeo("inspect", "--raw", reference))["layers"]]


def test_another_repositorys_tag_does_not_choose_the_image(member, tmp_path):
    (tmp_path / "two.tar").write_bytes(docker_archive({"web:v1": b"web", "db:latest": b"db"}))
    member.run("push", "two.tar", "web")
    member.run("pull", "web", "back")
    assert layers_of("oci:back:latest") == [sha256(b"web")]
    assert "choose with --image from: web:v1, db:latest" in member.error("push", "two.tar", "cache")


def test_two_unnamed_images_of_one_platform_are_told_apart_by_digest(member, layout):
    one, two = (layout.list(layout.image([layout.layer(name)])) for name in "ab")
    assert f"{one['digest']}, {two['digest']}" in member.error("push", layout.path, "app")
    assert member.json("ls") == {"repositories": []}
    pushed = member.json("push", layout.path, "app", "--image", two["digest"])
    assert (pushed["digest"], pushed["manifests"]) == (two["digest"], 1)
    assert member.json("push", layout.path, f"app@{one['digest']}")["digest"] == one["digest"]


def test_a_manifest_without_its_layers_is_made_again_or_refused(member, layout, tmp_path):
    layers = [layout.layer("a"), layout.layer("b")]
    image = layout.list(edited(layout, layout.image(layers), layers=None), "v1")
    assert "lists 0 layers, and its config lists 2" in member.error("push", layout.path, "app:v1")

    config, *paths = (
        str(layout.file(blob).relative_to(layout.path))
        for blob in (document(layout, image)["config"], *layers)
    )
    listing = json.dumps([{"Config": config, "RepoTags": ["app:v1"], "Layers": paths}])
    (tmp_path / "saved.tar").write_bytes(tar_of(files_in(layout.path) | {"manifest.json": listing.encode()}))
    assert "made from manifest.json" in member.run("push", "saved.tar", "app:v1").stderr
    member.run("pull", "app:v1", "back")
    tool("umoci", "unpack", "--rootless", "--image", "back:v1", "bundle")
    assert files_in(tmp_path / "bundle/rootfs").keys() == {"a", "b"}


def test_a_zstd_archive(member, tmp_path):
    source = umoci_image(tmp_path)
    (tmp_path / "image.tar").write_bytes(tar_of(files_in(source)))

    member.run("push", "-", "app:v1", input=zstandard.compress((tmp_path / "image.tar").read_bytes()))
    member.run("pull", "app:v1", "back")
    assert files_in(tmp_path / "back/blobs") == files_in(source / "blobs")
