"""The images of `hold demo --serve`: OCI indexes for two platforms, which any container tool can pull and unpack.

Their programs are files of zeros, so there is nothing in them to run.
"""

import io
import json
import tarfile
from collections.abc import Mapping
from typing import Any, NamedTuple

from hold.base.clock import format_instant
from hold.base.quantities import MB, Instant, Size
from hold.client import Blob
from hold.client.oci.image import Image
from hold.client.oci.manifest import OCI_CONFIG, OCI_INDEX, OCI_LAYER, OCI_MANIFEST, Manifest, parse_manifest

_ARCHITECTURES = ("amd64", "arm64")
_SPDX = "application/spdx+json"
_EMPTY = "application/vnd.oci.empty.v1+json"
_OS_RELEASE = b'NAME="Sample Linux"\nID=sample\nVERSION_ID=1\n'


class Build(NamedTuple):
    owner: str
    repository: str
    version: str
    created: Instant
    size: Size
    """Of the new layers, for all platforms together."""


class SampleImages:
    def __init__(self) -> None:
        self._bases = {
            name: _layer({"etc/os-release": _OS_RELEASE, f"lib/libc-{name}.so": bytes(MB)})
            for name in _ARCHITECTURES
        }

    def image(self, build: Build, *, with_sbom: bool) -> Image:
        blobs: dict[str, Blob] = {}
        children = {name: self._for_platform(build, name, blobs) for name in _ARCHITECTURES}
        entries = [
            _describe(child) | {"platform": {"architecture": name, "os": "linux"}}
            for name, child in children.items()
        ]
        index = _manifest(OCI_INDEX, manifests=entries, annotations=_labels(build))
        referrers = [_sbom(build, index, blobs)] if with_sbom else []
        return Image([*children.values(), index], blobs, referrers=referrers)

    def _for_platform(self, build: Build, architecture: str, blobs: dict[str, Blob]) -> Manifest:
        created, folder = format_instant(build.created), f"opt/{build.repository}"
        version = f"{build.owner}/{build.repository} {build.version} {architecture}\n".encode()
        program = bytes(build.size // len(_ARCHITECTURES))
        layers = [self._bases[architecture], _layer({f"{folder}/VERSION": version, f"{folder}/app": program})]
        config = {
            "created": created,
            "architecture": architecture,
            "os": "linux",
            "config": {"WorkingDir": f"/{folder}", "Labels": _labels(build)},
            "rootfs": {"type": "layers", "diff_ids": [layer.digest for layer in layers]},
            "history": [
                {"created": created, "created_by": f"ADD sample-linux-{architecture}.tar /"},
                {"created": created, "created_by": f"COPY dist/{architecture} /{folder}"},
            ],
        }
        return _manifest(
            OCI_MANIFEST,
            config=_add(blobs, OCI_CONFIG, _json_blob(config)),
            layers=[_add(blobs, OCI_LAYER, layer) for layer in layers],
        )


def _sbom(build: Build, subject: Manifest, blobs: dict[str, Blob]) -> Manifest:
    document = {
        "spdxVersion": "SPDX-2.3",
        "dataLicense": "CC0-1.0",
        "SPDXID": "SPDXRef-DOCUMENT",
        "name": f"{build.repository} {build.version}",
        "documentNamespace": f"https://example.com/spdx/{subject.digest}",
        "creationInfo": {
            "created": format_instant(build.created)[:19] + "Z",
            "creators": ["Tool: hold-demo"],
        },
        "documentDescribes": ["SPDXRef-app"],
        "packages": [{"SPDXID": "SPDXRef-app", "name": build.repository, "downloadLocation": "NOASSERTION"}],
    }
    return _manifest(
        OCI_MANIFEST,
        artifactType=_SPDX,
        config=_add(blobs, _EMPTY, _json_blob({})),
        layers=[_add(blobs, _SPDX, _json_blob(document))],
        subject=_describe(subject),
    )


def _labels(build: Build) -> dict[str, str]:
    values = {
        "title": build.repository,
        "version": build.version,
        "created": format_instant(build.created),
        "source": f"https://git.example.com/{build.owner}/{build.repository}",
    }
    return {f"org.opencontainers.image.{name}": value for name, value in values.items()}


def _layer(files: Mapping[str, bytes]) -> Blob:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return Blob.from_bytes(buffer.getvalue())


def _json_blob(document: Mapping[str, Any]) -> Blob:
    return Blob.from_bytes(json.dumps(document).encode())


def _manifest(media_type: str, **fields: Any) -> Manifest:
    return parse_manifest(json.dumps({"schemaVersion": 2, "mediaType": media_type, **fields}).encode())


def _describe(manifest: Manifest) -> dict[str, Any]:
    return {"mediaType": manifest.media_type, "digest": manifest.digest, "size": len(manifest.data)}


def _add(blobs: dict[str, Blob], media_type: str, blob: Blob) -> dict[str, Any]:
    """Adds the blob to the image's blobs, and returns its descriptor."""
    blobs[blob.digest] = blob
    return {"mediaType": media_type, "digest": blob.digest, "size": blob.size}
