"""Signatures and other referrers travel with their image."""

import pytest

from tests.support.images import artifact, cosign_tag, files_in, listed_in, sha256, skopeo, tool


def stored(member, repository):
    return {item["digest"]: item["tags"] for item in member.json("ls", repository)["manifests"]}


@pytest.fixture
def signed(layout):
    """A two-platform image with each kind of referrer, as digests and their tags."""
    amd, arm = layout.image([layout.layer("amd")]), layout.image([layout.layer("arm")], "arm64")
    root = layout.list(layout.index([amd, arm]), "v1")
    sbom = artifact(layout, "sbom", arm)
    untagged = [artifact(layout, "signature of the sbom", sbom), sbom, artifact(layout, "signature", root)]
    for item in untagged:
        layout.list(item)
    cosigned = layout.list(artifact(layout, "cosign"), cosign_tag(amd))
    tags = {root["digest"]: ["v1"], cosigned["digest"]: [cosign_tag(amd)]}
    return tags | {item["digest"]: [] for item in (amd, arm, *untagged)}


def test_referrers_are_pushed(member, layout, signed):
    pushed = member.json("push", layout.path, "app:v1")
    assert (pushed["manifests"], pushed["referrers"], pushed["warnings"]) == (7, 4, [])
    assert stored(member, "app") == signed


def test_referrers_are_pulled_and_can_be_pushed_again(operator, member, layout, signed, tmp_path):
    root = member.json("push", layout.path, "app:v1")["digest"]
    operator.run("gc", "--grace", "0s")
    assert "with 4 referrers" in member.run("pull", "app:v1", "back").stdout
    member.run("pull", "app:v1", "back")
    assert files_in(tmp_path / "back/blobs") == files_in(layout.path / "blobs")
    assert sorted(listed_in("back"), key=str) == sorted(listed_in(layout.path), key=str)
    assert sha256(skopeo("inspect", "--raw", "oci:back:v1")) == root
    skopeo("copy", "--all", "oci:back:v1", "oci:verified:v1")
    tool("umoci", "gc", "--layout", "back")
    member.run("push", "back", "copy")
    assert stored(member, "copy") == signed | {root: ["latest"]}


def test_referrers_are_removed_with_their_image_only(member, layout, signed):
    other = layout.list(layout.image([layout.layer("other")]), "v2")
    its_signature = layout.list(artifact(layout, "other", other))
    member.run("push", layout.path, "app:v1")
    member.run("push", layout.path, "app:v2")
    assert member.run("ls", "app").stdout.count(" referrer ") == 5
    assert member.json("rm", "app:v1")["manifestsDeleted"] == 7
    assert stored(member, "app") == {other["digest"]: ["v2"], its_signature["digest"]: []}
    assert member.json("rm", "--all", "app")["manifestsDeleted"] == 2
    assert member.json("quota")["used"] == 0


def test_a_referrers_index_under_a_tag_travels_too(member, layout):
    image = layout.list(layout.image([layout.layer("a")]), "v1")
    layout.list(layout.index([artifact(layout, "sbom", image)]), cosign_tag(image, ""))
    assert member.json("push", layout.path, "app")["manifests"] == 3
    assert member.json("pull", "app", "back")["manifests"] == 3
    assert cosign_tag(image, "") in dict(listed_in("back"))
    assert member.json("rm", "app:latest")["manifestsDeleted"] == 3


def test_referrers_can_be_left_behind(member, layout, signed):
    assert member.json("push", layout.path, "bare", "--no-referrers")["manifests"] == 3
    root = member.json("push", layout.path, "app")["digest"]
    assert member.json("pull", "app", "back", "--no-referrers")["manifests"] == 3
    assert listed_in("back") == [("latest", root)]


def test_referrers_count_in_the_check_before_a_push(operator, member, layout):
    operator.run("crew", "set", member.did, "--tier", "tiny")
    image = layout.list(layout.image([layout.layer("small")]), "v1")
    layout.list(layout.image([layout.blob(bytes(200 * 1024))]), cosign_tag(image, ".sbom"))
    assert "nothing was uploaded" in member.error("push", layout.path, "app:v1")
