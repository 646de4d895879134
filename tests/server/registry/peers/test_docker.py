"""Docker logs in, pushes and pulls."""

import json

import pytest

from tests.server.registry.peers.accounts import Account
from tests.server.registry.peers.samples import Sample, push_and_forget, saved_layers
from tests.support.callers import Image
from tests.support.images import sha256
from tests.support.quota import MIB


async def printed_by(hold, *arguments):
    finished = await hold.command(*arguments)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


async def test_the_quick_start(hold, docker, sample):
    host = f"localhost:{hold.settings.server.port}"
    name = f"{host}/app:v1"

    token = await printed_by(hold, "access-token", "create", "laptop")
    assert "Login Succeeded" in await docker.login(host, token)
    pushed = await push_and_forget(docker, sample, name)
    quota = json.loads(await printed_by(hold, "quota", "--json"))
    pulled = await docker("pull", name)

    manifest = await Account(hold.operator, "captain", token.strip()).get("manifests/v1")
    assert f"digest: {sha256(manifest)}" in pushed
    assert f"Digest: {sha256(manifest)}" in pulled
    assert quota["used"] == sum(layer["size"] for layer in json.loads(manifest)["layers"])
    assert (await docker("inspect", "--format={{.Id}}", name)).strip() == sample.id
    assert await saved_layers(docker, name) == sample.layers


@pytest.mark.parametrize(
    ("storage", "pass_through"), [("s3", False), ("s3", True)], indirect=["storage"], ids=["redirect", "pass"]
)
async def test_a_layer_of_several_parts_goes_to_s3_and_back(
    start_process, storage, pass_through, docker, tmp_path
):
    ci = await Account.named(await start_process(storage={"pass_through": pass_through}), "ci")
    sample, name = Sample(tmp_path, sizes=(5000, 20 * MIB)), f"{ci.repository}:v1"
    await docker.login(ci.host, ci.token)

    await push_and_forget(docker, sample, name)
    await docker("pull", name)

    assert list(map(sha256, await saved_layers(docker, name))) == list(map(sha256, sample.layers))


async def test_a_second_repository_mounts_the_layers_of_the_first(ci, docker, sample):
    first, second = f"{ci.host}/ci/base:v1", f"{ci.repository}:v1"
    await docker.login(ci.host, ci.token)
    await docker("load", "--input", sample.docker_archive(first))
    await docker("push", first)
    used = await ci.caller.used()

    await docker("tag", first, second)
    pushed = await docker("push", second)

    assert pushed.count("Mounted from ci/base") == len(sample.layers)
    assert await ci.unpacked_layers("v1") == sample.layers
    assert await ci.caller.used() == used


async def test_a_pull_from_a_public_hold_needs_no_login(start_process, docker, skopeo, sample):
    ci = await Account.named(await start_process(server={"public": True}), "ci")
    name = f"{ci.repository}:v1"
    await skopeo.login(ci.host, ci.token)
    await skopeo.copy(sample.source, f"docker://{name}")

    assert f"Digest: {sample.digest}" in await docker("pull", name)
    assert await saved_layers(docker, name) == sample.layers


@pytest.mark.parametrize("by", ["tag", "digest"])
async def test_an_image_that_came_through_an_appview_is_pulled(hold, pds, docker, sample, by):
    user = await hold.member(hold.stranger(pds=pds.url))
    token = (await user.call("createAccessToken", name="laptop", access="read"))["token"]
    image = Image.of(*sample.layers, config=sample.config)
    await user.upload_missing(image)
    pds.publish(user, image, "v1")
    await user.notify(image)
    host = hold.url.removeprefix("http://")
    name = f"{host}/{user.did.replace(':', '-')}/app" + (":v1" if by == "tag" else f"@{image.digest}")
    await docker.login(host, token)

    assert f"Digest: {image.digest}" in await docker("pull", name)
    assert await saved_layers(docker, name) == sample.layers
