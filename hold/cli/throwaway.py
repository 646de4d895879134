"""A hold and images for demonstrations. Neither reads the user's settings, environment or data."""

import json
import socket
import tarfile
import tempfile
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hold.base.clock import Clock
from hold.base.logs import configure_logging
from hold.base.quantities import Size
from hold.client import Blob
from hold.client.oci.image import Image
from hold.client.oci.manifest import OCI_CONFIG, OCI_LAYER, Descriptor, build_manifest
from hold.settings import Settings

if TYPE_CHECKING:
    from hold.app import Hold

MIN_LAYER_SIZE = 4 * tarfile.BLOCKSIZE


@asynccontextmanager
async def throwaway_hold(clock: Clock | None = None, **sections: Mapping[str, Any]) -> AsyncIterator["Hold"]:
    """Serves on loopback from a temporary directory, which goes with it. `sections` are further settings."""
    from hold.server.application import running  # slow to import, so not for --help

    configure_logging("error")
    with tempfile.TemporaryDirectory(prefix="hold-demo-") as directory:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        url = f"http://{address}"
        own = {
            "data_dir": directory,
            "server": {**sections.get("server", {}), "addr": address, "public_url": url},
            "identity": {"plc_url": url, "handle_resolver": url},  # so that it asks no real directory
            "gc": {"enabled": False},
        }
        async with running(Settings.model_validate(sections | own), clock) as hold:
            yield hold


def sample_layer(path: Path, size: Size) -> Blob:
    """A tar of exactly `size` bytes that holds one file of zeros. It is sparse, so it takes no room."""
    member = tarfile.TarInfo(path.name)
    member.size = size - MIN_LAYER_SIZE
    with path.open("wb") as file:
        file.write(member.tobuf(tarfile.GNU_FORMAT))
        file.truncate(size)
    return Blob.from_path(path)


def sample_image(layers: Sequence[Blob]) -> Image:
    rootfs = {"type": "layers", "diff_ids": [layer.digest for layer in layers]}
    config = Blob.from_bytes(json.dumps({"architecture": "amd64", "os": "linux", "rootfs": rootfs}).encode())
    manifest = build_manifest(
        Descriptor(OCI_CONFIG, config.digest, config.size),
        [Descriptor(OCI_LAYER, layer.digest, layer.size) for layer in layers],
    )
    return Image([manifest], {blob.digest: blob for blob in (config, *layers)})
