"""`hold retention`, the rules of `hold rm`, and `hold ls --all`."""

import pytest

from hold.base.units import format_size


@pytest.fixture
def pushed(member, layout):
    """app has v1, v2, latest and one untagged image. Each has a layer of its own. Returns the size of one."""
    for number, tag in enumerate(("v1", "latest", "v2", "latest")):
        layout.list(layout.image([layer := layout.layer(f"{member.did[-20:]}{number}")]), f"n{number}")
        member.run("push", f"{layout.path}", f"app:{tag}", "--image", f"n{number}")
    return layer["size"]


def used(member):
    return member.json("quota")["used"]


def test_a_policy_is_tried_set_listed_run_and_removed(member, pushed):
    assert "nothing is ever removed" in member.run("retention").stdout
    tried = member.run("retention", "set", "app", "--keep-last", "2", "--dry-run").stdout
    assert "it has no tag" in tried and "Would move 2 images to the trash" in tried
    assert member.json("retention", "list")["policies"] == []

    saved = member.run("retention", "set", "*", "--keep-last", "1", "--keep-tags", "v2,stable").stdout
    assert "keep the newest tagged image, and images tagged v2 or stable" in saved
    assert "A run now would move 2 images" in saved
    again = member.run("retention", "set", "*", "--keep-last", "1", "--keep-tags", "v2").stdout
    assert (
        "This replaces the policy that kept the newest tagged image, and images tagged v2 or stable." in again
    )
    assert "only by `hold retention run`" in member.run("retention", "list").stdout
    assert (member.json("retention", "run", "--dry-run")["freed"], used(member)) == (2 * pushed, 4 * pushed)

    assert "Moved 2 images to the trash, and freed " in member.run("retention", "run").stdout
    assert used(member) == 2 * pushed and "retention" in member.run("trash", "list").stdout
    member.run("trash", "restore", "app:v1")
    assert "would move 0 images" in member.run("retention", "remove", "*").stdout
    assert "no policy of your own" in member.error("retention", "remove", "*")
    assert "there is no policy" in member.run("retention", "run").stderr and used(member) == 3 * pushed


def test_a_policy_for_no_repository_is_pointed_out(member, pushed):
    assert (
        "no repository matches ci/app" in member.run("retention", "set", "ci/app", "--keep-last", "1").stderr
    )


def test_tags_are_protected_and_unprotected(member, pushed, layout):
    member.run("retention", "protect", "app", "v1")
    member.run("retention", "protect", "app", "v2")
    assert "Immutable in app: v1 v2" in member.run("retention").stdout
    assert "is immutable" in member.run("push", layout.path, "app:v1", "--image", "n1", status=1).stderr
    assert "app:v1 is immutable, but" in member.run("rm", "app:v1", "--dry-run").stderr
    assert "not protected" in member.error("retention", "unprotect", "app", "v3")
    member.run("retention", "unprotect", "app", "v1")
    member.run("push", layout.path, "app:v1", "--image", "n1")
    assert member.json("retention", "unprotect", "app")["tags"] == []


def test_rm_previews_and_removes_by_rule_or_by_name(member, pushed):
    assert "Would move 1 image" in member.run("rm", "--untagged", "--dry-run").stdout
    assert "Would remove 2 manifests" in member.run("rm", "app:v1", "app:v2", "--dry-run").stdout
    assert member.json("rm", "--all", "app", "--dry-run")["freed"] == used(member) == 4 * pushed
    assert member.json("rm", "--older-than", "1d")["freed"] == 0
    assert member.json("rm", "--untagged")["freed"] == pushed
    assert "Moved 3 images to the trash" in member.run("rm", "app", "--older-than", "0s").stdout
    assert used(member) == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("rm", "name an image"),
        ("rm app:v1 --untagged", "no tag or digest"),
        ("rm app --all --untagged", "has no effect"),
        ("rm app:v1 --include-appview", "has no effect"),
        ("rm --older-than 30", "without a unit"),
        ("retention set app", "at least one of"),
        ("retention set app latest --keep-last 1", "extra argument"),
        ("retention set app --keep-within 0s", "longer than 0s"),
        ("retention set app --keep-last 99999999999999999999", "not in the range"),
        ("ls --all --user did:web:a.example", "has no effect"),
    ],
)
def test_an_unclear_command_is_refused(operator, arguments, cause):
    assert cause in operator.run(*arguments.split(), status=2).stderr


def test_an_admin_lists_everyones_repositories_largest_first(operator, member, pushed, layout):
    member.run("push", layout.path, "small:v1", "--image", "n0")
    found = operator.json("ls", "--all", member.did)["repositories"]
    assert [(each["repository"], each["size"]) for each in found] == [("app", 4 * pushed), ("small", pushed)]
    assert member.did in operator.run("ls", "--all").stdout
    assert "Forbidden" in member.error("ls", "--all")


def test_ls_gives_an_index_the_size_of_its_platforms_and_a_printed_digest_restores(member, layout):
    layers = [layout.layer(member.did + name, 20_000) for name in ("amd64", "arm64")]
    layout.list(layout.index([layout.image([layers[0]]), layout.image([layers[1]], "arm64")]), "v1")
    member.run("push", layout.path, "app:v1")
    size = format_size(sum(layer["size"] for layer in layers))
    assert f"v1 index {size} {size}" in " ".join(member.run("ls", "app").stdout.split())
    digest = member.run("rm", "--older-than", "0s").stdout.splitlines()[1].split()[-1]
    assert "Restored 3 manifests" in member.run("trash", "restore", digest).stdout
