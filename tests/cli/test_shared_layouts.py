"""Several pulls into one directory."""

from subprocess import DEVNULL

from tests.support.images import listed_in, sha256, skopeo, tool


def push_each(member, layout, names):
    digests = {}
    for name in names:
        digests[name] = layout.list(layout.image([layout.layer(name)]), name)["digest"]
        member.run("push", layout.path, name)
    return digests


def test_pulls_at_once_into_a_new_directory_are_all_listed(member, layout):
    digests = push_each(member, layout, [f"app:v{number}" for number in range(6)])
    pulls = [member.start("pull", name, "new/back", stdout=DEVNULL) for name in digests]
    assert [pull.wait() for pull in pulls] == [0] * 6
    assert dict(listed_in("new/back")) == {name[4:]: digest for name, digest in digests.items()}


def test_the_same_tag_of_another_repository_unlists_nothing(member, layout):
    web, db = push_each(member, layout, ["web:v1", "db:v1"]).values()
    member.run("pull", "web:v1", "back")
    assert "is now listed as web:v1" in member.run("pull", "db:v1", "back").stderr
    assert sha256(skopeo("inspect", "--raw", "oci:back:v1")) == db
    assert sha256(skopeo("inspect", "--raw", "oci:back:web:v1")) == web
    tool("umoci", "unpack", "--rootless", "--image", "back:web:v1", "bundle")
    member.run("pull", "web:v1", "back")
    assert dict(listed_in("back")) == {"db:v1": db, "v1": web}
    assert member.json("push", "back", "db:v1")["digest"] == db


def test_a_pulled_tag_is_not_pushed_to_another_of_the_layouts_repositories(member, layout):
    digests = push_each(member, layout, ["web:v1", "web:v2", "db:latest"])
    member.run("pull", "web:v1", "back")
    member.run("pull", "web:v2", "back")
    assert member.json("push", "back", "mirror:v2")["digest"] == digests["web:v2"]
    member.run("pull", "db", "back")
    assert "choose with --image from: web:v1, web:v2, db:latest" in member.error("push", "back", "web")
