import gzip
import json
import os
import pty
import subprocess
from contextlib import suppress

import pytest

from tests.support.images import FOREIGN_LAYER, Layout, files_in, sha256, skopeo, tool, umoci_image

on_both = pytest.mark.parametrize("operator", ["on_disk", "on_s3"], indirect=True)


def blobs(layout):
    return files_in(layout / "blobs")


@on_both
def test_a_real_image_survives_gc_and_comes_back_byte_for_byte(operator, member, tmp_path):
    source = umoci_image(tmp_path, sizes=(5000, 17 * 1024**2))
    pushed = member.json("push", source, "team/app:v1")
    assert pushed["transferredBytes"] == sum(map(len, blobs(source).values()))
    assert member.json("push", source, "team/app:v1")["transferredBlobs"] == 0
    assert operator.json("gc", "--grace", "0s")["missingBlobs"] == 0
    assert member.json("pull", "team/app:v1", "back")["digest"] == pushed["digest"]
    assert blobs(tmp_path / "back") == blobs(source)
    assert sha256(skopeo("inspect", "--raw", "oci:back:v1")) == pushed["digest"]
    skopeo("copy", "oci:back:v1", "dir:verified")
    tool("umoci", "unpack", "--rootless", "--image", "back:v1", "bundle")
    assert (tmp_path / "bundle/rootfs/file-1").read_bytes() == (tmp_path / "file-1").read_bytes()


@on_both
def test_a_docker_archive_through_a_pipe(member, tmp_path):
    skopeo("copy", f"oci:{umoci_image(tmp_path)}:v1", "docker-archive:saved.tar:example/app:v1")
    process = member.start("push", "-", "app", stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    output, _ = process.communicate(gzip.compress((tmp_path / "saved.tar").read_bytes()))
    assert output.startswith(b"Pushed app:latest")
    member.run("pull", "app", "back")
    config = ("inspect", "--raw", "--config")
    assert skopeo(*config, "oci:back:latest") == skopeo(*config, "docker-archive:saved.tar")
    skopeo("copy", "oci:back:latest", "dir:verified")


@on_both
def test_multi_platform_push_pull_and_rm(operator, member, layout, tmp_path):
    base, only_amd, only_arm = (layout.layer(f"{member.did}{n}") for n in range(3))
    amd, arm = layout.image([base, only_amd]), layout.image([base, only_arm], "arm64")
    layout.list(layout.index([amd, arm, layout.attestation(amd)]), "all")
    layout.list(layout.index([layout.index([amd])]), "nested")
    assert member.json("push", layout.path, "app:all")["manifests"] == 4
    member.run("push", layout.path, "app:nested")
    operator.run("gc", "--grace", "0s")
    member.run("pull", "app:all", "back")
    member.run("pull", "app:nested", "back")
    assert blobs(tmp_path / "back") == blobs(layout.path)
    skopeo("copy", "--override-arch", "arm64", "oci:back:all", "dir:verified")
    assert sha256((tmp_path / "verified/manifest.json").read_bytes()) == arm["digest"]

    assert "stays while the index" in member.error("rm", f"app@{arm['digest']}")
    assert member.json("rm", "app:all")["manifestsDeleted"] == 3
    assert member.json("quota")["used"] == base["size"] + only_amd["size"]
    operator.run("gc", "--grace", "0s")
    assert member.json("pull", "app:nested", "again")["manifests"] == 3
    assert member.json("rm", "--all", "app") == {
        "manifestsDeleted": 3,
        "freed": base["size"] + only_amd["size"],
    }
    assert member.json("ls") == {"repositories": []}


def test_a_tagged_child_outlives_its_index(member, layout):
    child = layout.list(layout.image([layout.layer("child")]), "amd64")
    layout.list(layout.index([child]), "all")
    for tag in ("amd64", "all"):
        member.run("push", layout.path, f"app:{tag}")
    assert member.json("rm", "app:all") == {"manifestsDeleted": 1, "freed": 0}
    assert member.json("pull", "app:amd64", "back")["digest"] == child["digest"]


def test_unsaved_platforms_and_foreign_layers(member, layout):
    foreign = {
        "mediaType": FOREIGN_LAYER,
        "digest": sha256(b"x"),
        "size": 10**12,
        "urls": ["https://a.invalid"],
    }
    layer = layout.layer("partial")
    arm = layout.image([], "arm64")
    root = layout.list(layout.index([layout.image([foreign, layer]), arm]))
    layout.file(arm).unlink()
    assert "linux/arm64 is left out" in member.run("push", layout.path, "app").stderr
    assert member.json("quota")["used"] == layer["size"]
    pulled = member.json("pull", f"app@{root['digest']}", "back")
    assert (pulled["tag"], pulled["blobs"], len(pulled["warnings"])) == (None, 2, 1)


def test_a_push_over_quota_uploads_nothing(operator, member, layout):
    operator.run("crew", "set", member.did, "--tier", "tiny")
    layout.list(layout.image([layout.blob(bytes(200 * 1024))]))
    assert "adds 200.0 KB to the 0 B used, and the limit is 100.0 KB" in member.error(
        "push", layout.path, "app"
    )
    quota = member.json("quota")
    assert (quota["used"], quota["pending"]) == (0, 0)


def test_a_damaged_layer_records_nothing(member, layout):
    layer = layout.layer("damaged")
    layout.list(layout.image([layer]))
    layout.file(layer).write_bytes(bytes(layer["size"]))
    assert f"{layer['digest']} is damaged" in member.error("push", layout.path, "app")
    assert member.json("ls") == {"repositories": []}
    member.run("quota", "release")
    assert member.json("quota")["pending"] == 0


def test_a_stranger_is_told_how_to_join(operator, layout):
    did = operator.run("key", "new", "stranger.key").stdout.strip()
    layout.list(layout.image([]))
    assert f"hold crew add {did}" in operator.error("push", layout.path, "app", "--key", "stranger.key")


def test_pull_updates_a_layout_and_spares_other_directories(member, layout, tmp_path):
    layer = layout.layer("old")
    layout.list(layout.image([layer]), "old")
    new = layout.list(layout.image([layer, layout.layer("new")]), "new")
    target = Layout(tmp_path / "target")
    own = target.list(target.image([]), "own")
    member.run("push", layout.path, "app", "--image", "old")
    member.run("pull", "app", target.path)
    member.run("push", layout.path, "app", "--image", "new")
    assert member.json("pull", "app", target.path)["transferredBlobs"] == 2
    listed = json.loads((target.path / "index.json").read_text())["manifests"]
    assert [item["digest"] for item in listed] == [own["digest"], new["digest"]]

    target.file(layer).write_bytes(bytes(layer["size"]))
    assert member.json("pull", "app", target.path)["transferredBytes"] == layer["size"]
    assert "neither an OCI layout nor an empty directory" in member.error("pull", "app", tmp_path)
    assert "ManifestNotFound" in member.error("pull", "app:absent", "nowhere")
    assert not (tmp_path / "nowhere").exists()


def test_anyone_pulls_from_a_public_hold(member, shell, layout, tmp_path):
    layout.list(layout.image([layout.layer("public")]))
    member.run("push", layout.path, "app")
    visitor = shell.using(HOLD_URL=member.variables["HOLD_PUBLIC_URL"])
    assert "not signed in" in visitor.error("pull", "app", "back")
    visitor.run("pull", "app", "back", "--user", member.did)
    assert blobs(tmp_path / "back") == blobs(layout.path)
    assert "repositories" not in visitor.json("quota", "--user", member.did)


def test_rm_loses_no_tag_that_was_not_named(member, layout):
    layout.list(layout.image([layout.layer("tagged")]))
    for tag in ("v1", "stable"):
        member.run("push", layout.path, f"app:{tag}")
    assert "also tagged stable" in member.error("rm", "app:v1")
    assert "ManifestNotFound" in member.error("rm", "app:v1", "app:stable", "app:typo")
    member.run("rm", "app", status=2)
    [manifest] = member.json("ls", "app")["manifests"]
    assert sorted(manifest["tags"]) == ["stable", "v1"]
    assert manifest["digest"] in member.run("ls", "app").stdout
    assert member.json("rm", "app:v1", "--force")["manifestsDeleted"] == 1


def test_progress_is_drawn_on_a_terminal_only(member, layout):
    layer = layout.layer("progress")
    layout.list(layout.image([layer]))
    screen, terminal = pty.openpty()
    process = member.using(TERM="xterm").start("push", layout.path, "app", stdout=terminal, stderr=terminal)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as reader, suppress(OSError):  # Linux ends a terminal with EIO
        while chunk := reader.read(65536):
            shown += chunk
    assert process.wait() == 0
    assert layer["digest"][7:19].encode() in shown
    assert member.run("pull", "app", "back").stderr == ""
