"""containerd, which is what a Kubernetes node pulls with. It asks for its token with a POST."""

from tests.server.registry.peers.samples import Sample, members_of
from tests.support.images import sha256

PLATFORMS = ("amd64", "arm64")


async def test_every_platform_of_an_index_is_pulled(ci, ctr, skopeo, tmp_path):
    sample, name = Sample(tmp_path, architectures=PLATFORMS), f"{ci.repository}:v1"
    await skopeo.login(ci.host, ci.token)
    await skopeo.copy(sample.source, f"docker://{name}")

    await ctr("content", "fetch", "--plain-http", "--all-platforms", "--user", f"me:{ci.token}", name)
    await ctr("images", "export", "--all-platforms", tmp_path / "pulled.tar", name)

    members = members_of(tmp_path / "pulled.tar").items()
    blobs = {path.removeprefix("blobs/"): sha256(data) for path, data in members if path.startswith("blobs/")}
    assert blobs == sample.blobs


async def test_an_index_is_pushed_with_its_digests(ci, ctr, skopeo, tmp_path):
    sample, name = Sample(tmp_path, architectures=PLATFORMS), f"{ci.repository}:v1"
    options = ("--no-unpack", "--all-platforms", "--base-name", ci.repository)
    await ctr("images", "import", *options, sample.oci_archive())

    await ctr("images", "push", "--plain-http", "--user", f"me:{ci.token}", name)

    await skopeo.login(ci.host, ci.token)
    assert await skopeo.pulled_blobs(name) == sample.blobs
