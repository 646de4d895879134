"""Images that real clients accept. Each has new bytes, so that no client has any of it from another test."""

import json
import os
import secrets
import tarfile

from tests.support.images import Layout, files_in, sha256, tar_of
from tests.support.registry_clients import blobs_in


class Sample:
    """The image `v1` in an OCI layout, with a layer of each size for each architecture.

    With several architectures it is an index, and `config` and `layers` are the bytes of the last one.
    """

    def __init__(self, parent, sizes=(5000, 300_000), architectures=("amd64",)):
        self._layout = layout = Layout(parent / f"sample-{secrets.token_hex(4)}")
        images = []
        for architecture in architectures:
            self.layers = [tar_of({f"file-{n}": os.urandom(size)}) for n, size in enumerate(sizes)]
            images.append(layout.image(list(map(layout.blob, self.layers)), architecture))
        self.config = layout.file(json.loads(layout.file(images[-1]).read_bytes())["config"]).read_bytes()
        self.descriptor = layout.list(images[0] if len(images) == 1 else layout.index(images), "v1")
        self.path, self.digest, self.id = layout.path, self.descriptor["digest"], sha256(self.config)
        self.manifest = layout.file(self.descriptor).read_bytes()
        self.source = f"oci:{self.path}:v1"

    @property
    def blobs(self):
        return blobs_in(self.path)

    def docker_archive(self, name):
        """A file for `docker load`."""
        layers = {f"{number}/layer.tar": data for number, data in enumerate(self.layers)}
        listing = [{"Config": "config.json", "RepoTags": [name], "Layers": list(layers)}]
        return self._write(
            layers | {"config.json": self.config, "manifest.json": json.dumps(listing).encode()}
        )

    def oci_archive(self):
        return self._write(files_in(self.path))

    def _write(self, files):
        archive = self.path.with_suffix(".tar")
        archive.write_bytes(tar_of(files))
        return archive


def members_of(archive):
    with tarfile.open(archive) as tar:
        return {member.name: tar.extractfile(member).read() for member in tar if member.isfile()}


async def saved_layers(client, name):
    """The layers of an image that Docker or Podman has, as it gives them back."""
    archive = client.home / f"saved-{secrets.token_hex(4)}.tar"
    await client("save", "--output", archive, name)
    members = members_of(archive)
    [image] = json.loads(members["manifest.json"])
    return [members[layer] for layer in image["Layers"]]


async def push_and_forget(client, sample, name):
    """Pushes with Docker or Podman, which then has nothing of the image, so that a pull must fetch it all."""
    await client("load", "--input", sample.docker_archive(name))
    printed = await client("push", name)
    await client("rmi", name)
    assert sample.id not in await client("images", "--all", "--quiet", "--no-trunc")
    return printed
