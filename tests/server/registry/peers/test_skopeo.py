"""skopeo copies an image of several platforms in and out, and no digest changes."""

import json

from tests.server.registry.peers.accounts import Account
from tests.server.registry.peers.samples import Sample


async def test_a_multi_platform_copy_keeps_its_digests(storage, ci, skopeo, tmp_path):
    sample = Sample(tmp_path, architectures=("amd64", "arm64", "riscv64"))
    await skopeo.login(ci.host, ci.token)

    await skopeo.copy(sample.source, f"docker://{ci.repository}:v1")

    assert await ci.get("manifests/v1") == sample.manifest
    assert await skopeo.pulled_blobs(f"{ci.repository}:v1") == sample.blobs
    assert await skopeo.pulled_blobs(f"{ci.repository}@{sample.digest}") == sample.blobs


async def test_an_image_is_listed_and_deleted(hold, skopeo, sample, tmp_path):
    ci, kept = await Account.named(hold, "ci", access="delete"), Sample(tmp_path)
    await skopeo.login(ci.host, ci.token)
    await skopeo.copy(kept.source, f"docker://{ci.repository}:kept")
    await skopeo.copy(sample.source, f"docker://{ci.repository}:old")

    async def tags():
        return json.loads(await skopeo("list-tags", f"docker://{ci.repository}"))["Tags"]

    assert await tags() == ["kept", "old"]
    await skopeo("delete", f"docker://{ci.repository}:old")
    assert await tags() == ["kept"]
    assert await ci.caller.used() == sum(map(len, kept.layers))
