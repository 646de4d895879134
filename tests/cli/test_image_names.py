"""The full name that `hold push` prints, who may push, and pulls of what an AppView pushed."""

import asyncio
import json
from pathlib import Path

from hold.client import HoldClient, XrpcError
from tests.support.engines import on_sqlite
from tests.support.images import listed_in, noise, sha256, skopeo
from tests.support.terminal import Shell


def digest_in_the_registry(name):
    return sha256(skopeo("inspect", "--raw", "--tls-verify=false", "--no-creds", f"docker://{name}"))


def test_the_printed_name_is_the_one_that_a_registry_client_pulls(operator, layout):
    digest = layout.list(layout.image([layout.layer("named")]))["digest"]
    host = operator.variables["HOLD_PUBLIC_URL"].removeprefix("http://")
    assert (
        f"Image: {host}/captain/team/named:v1\n" in operator.run("push", layout.path, "team/named:v1").stdout
    )
    for target in ("team/named", f"team/named@{digest}"):
        assert digest_in_the_registry(operator.json("push", layout.path, target)["image"]) == digest
    operator.run("rm", "--all", "team/named")


def test_a_key_is_told_how_to_get_a_name(operator, member, layout):
    digest = layout.list(layout.image([layout.layer("nameless")]))["digest"]
    pushed = member.run("push", layout.path, "app", "--json")
    assert f"hold crew set {member.did} --name NAME" in pushed.stderr
    assert "image" not in json.loads(pushed.stdout)
    operator.run("crew", "set", member.did, "--name", "named-later")
    name = member.json("push", layout.path, "app")["image"]
    assert name.endswith("/named-later/app:latest")
    assert digest_in_the_registry(name) == digest


@on_sqlite
async def test_an_access_token_pushes_pulls_and_removes(hold, layout):
    member = await hold.member()
    token = (await member.call("createAccessToken", name="ci", access="delete"))["token"]
    shell = Shell(HOLD_URL=hold.url, HOLD_TOKEN=token)
    digest = layout.list(layout.image([layout.layer("token")]))["digest"]
    assert (await asyncio.to_thread(shell.json, "push", layout.path, "app:v1"))["digest"] == digest
    assert (await asyncio.to_thread(shell.json, "pull", "app:v1", "back"))["warnings"] == []
    assert len((await asyncio.to_thread(shell.json, "ls", "app"))["manifests"]) == 1
    assert (await asyncio.to_thread(shell.json, "rm", "app:v1"))["manifestsDeleted"] == 1


@on_sqlite
async def test_an_image_that_came_through_an_appview_is_pulled_by_tag_and_digest(hold, pds, user):
    shell = Shell(HOLD_URL=hold.url, HOLD_TOKEN=user.token())
    tagged, untagged, uncopied = [await user.push(noise(number, 100)) for number in range(3)]
    pds.publish(user, tagged, "v1")
    pds.publish(user, untagged)
    await asyncio.to_thread(shell.run, "pull", "app:v1", "back")
    await asyncio.to_thread(shell.run, "pull", f"app@{untagged.digest}", "back")
    refused = await asyncio.to_thread(shell.error, "pull", f"app@{uncopied.digest}", "back")
    assert "from its owner's PDS" in refused
    assert listed_in("back") == [("v1", tagged.digest), (None, untagged.digest)]
    await asyncio.to_thread(skopeo, "copy", "oci:back:v1", "dir:verified")
    assert Path("verified/manifest.json").read_bytes() == tagged.data


def test_a_hold_that_cannot_say_who_calls_still_takes_a_push(member, layout, monkeypatch):
    async def as_the_first_release(_):
        raise XrpcError(501, "MethodNotImplemented", "there is no such method")

    monkeypatch.setattr(HoldClient, "get_caller", as_the_first_release)
    layout.list(layout.image([layout.layer("first release")]))
    pushed = member.run("push", layout.path, "app")
    assert (pushed.stderr, "Image:" in pushed.stdout) == ("", False)
