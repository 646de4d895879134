"""ORAS pushes an artifact that refers to an image."""

import asyncio
import json
import os
from pathlib import Path

import pytest

from tests.support.images import MANIFEST, sha256

oras_client = pytest.importorskip("oras.client", reason="needs the oras package")
oras_oci = pytest.importorskip("oras.oci", reason="needs the oras package")

SBOM = "application/vnd.example.sbom.v1+json"


@pytest.fixture
def new_client(ci, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # it reads the user's Docker logins
    monkeypatch.chdir(tmp_path)
    clients = []

    def new_client():
        clients.append(client := oras_client.OrasClient(hostname=ci.host, insecure=True))
        client.session.trust_env = False
        client.auth.set_basic_auth("me", ci.token)
        return client

    yield new_client
    for client in clients:
        client.session.close()


@pytest.mark.parametrize("chunked", [False, True], ids=["whole", "in-chunks"])
async def test_an_artifact_is_found_from_its_subject_and_pulled(ci, new_client, skopeo, sample, chunked):
    await skopeo.login(ci.host, ci.token)
    await skopeo.copy(sample.source, f"docker://{ci.repository}:v1")
    Path("sbom.bin").write_bytes(content := os.urandom(250_000))
    Path("config.json").write_text("{}")

    await asyncio.to_thread(
        new_client().push,
        f"{ci.repository}:sbom",
        files=["sbom.bin:application/octet-stream"],
        manifest_config=f"config.json:{SBOM}",
        manifest_annotations={"made.by": "oras"},
        subject=oras_oci.Subject(MANIFEST, sample.digest, len(sample.manifest)),
        do_chunked=chunked,
        chunk_size=100_000,
    )

    artifact = await ci.get("manifests/sbom")
    referrers = json.loads(await ci.get(f"referrers/{sample.digest}"))["manifests"]
    described = {"mediaType": MANIFEST, "digest": sha256(artifact), "size": len(artifact)}
    assert referrers == [described | {"artifactType": SBOM, "annotations": {"made.by": "oras"}}]
    assert json.loads(await ci.get(f"referrers/{sample.digest}?artifactType=text/plain"))["manifests"] == []
    name = f"{ci.repository}@{sha256(artifact)}"
    [pulled] = await asyncio.to_thread(new_client().pull, name, outdir=str(Path("pulled").resolve()))
    assert Path(pulled).read_bytes() == content
