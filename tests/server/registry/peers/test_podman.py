"""Podman logs in, pushes and pulls."""

from tests.server.registry.peers.samples import push_and_forget, saved_layers
from tests.support.images import sha256


async def test_an_image_goes_in_and_comes_back(ci, podman, sample):
    name = f"{ci.repository}:v1"
    await podman.login(ci.host, ci.token)

    await push_and_forget(podman, sample, name)
    await podman("pull", name)

    digest = await podman("inspect", "--format={{.Digest}}", name)
    assert digest.strip() == sha256(await ci.get("manifests/v1"))
    assert await ci.unpacked_layers("v1") == sample.layers
    assert await saved_layers(podman, name) == sample.layers
