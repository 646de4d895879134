"""Container images for tests: small ones written here, and real ones made by umoci and skopeo."""

import gzip
import hashlib
import io
import json
import random
import subprocess
import tarfile
from pathlib import Path

from tests.support.needs import program

INDEX = "application/vnd.oci.image.index.v1+json"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"
CONFIG = "application/vnd.oci.image.config.v1+json"
LAYER = "application/vnd.oci.image.layer.v1.tar"
FOREIGN_LAYER = "application/vnd.oci.image.layer.nondistributable.v1.tar"
REF_NAME = "org.opencontainers.image.ref.name"


def sha256(data):
    return "sha256:" + hashlib.sha256(data).hexdigest()


def noise(seed, size):
    return random.Random(seed).randbytes(size)


def tar_of(files, links=None):
    """`files` maps names to bytes, and `links` maps names to the targets of symbolic links."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
        for name, target in (links or {}).items():
            member = tarfile.TarInfo(name)
            member.type, member.linkname = tarfile.SYMTYPE, target
            tar.addfile(member)
    return buffer.getvalue()


class Layout:
    """An OCI layout, written without the code under test. Each method returns a descriptor."""

    def __init__(self, path):
        self.path = Path(path)
        (self.path / "blobs/sha256").mkdir(parents=True)
        (self.path / "oci-layout").write_text('{"imageLayoutVersion":"1.0.0"}')
        self._listed = []

    def file(self, descriptor):
        return self.path / "blobs" / descriptor["digest"].replace(":", "/")

    def blob(self, data, media_type=LAYER):
        descriptor = {"mediaType": media_type, "digest": sha256(data), "size": len(data)}
        self.file(descriptor).write_bytes(data)
        return descriptor

    def json(self, value, media_type):
        return self.blob(json.dumps(value, indent=1).encode(), media_type)

    def layer(self, name, size=1000):
        return self.blob(tar_of({name: noise(name, size)}))

    def image(self, layers, architecture="amd64"):
        platform = {"os": "linux", "architecture": architecture}
        rootfs = {"type": "layers", "diff_ids": [layer["digest"] for layer in layers]}
        config = self.json(platform | {"rootfs": rootfs}, CONFIG)
        manifest = {"schemaVersion": 2, "mediaType": MANIFEST, "config": config, "layers": layers}
        return self.json(manifest, MANIFEST) | {"platform": platform}

    def attestation(self, subject):
        statement = self.json({"subject": subject["digest"]}, "application/vnd.in-toto+json")
        annotations = {
            "vnd.docker.reference.type": "attestation-manifest",
            "vnd.docker.reference.digest": subject["digest"],
        }
        return self.image([statement], "unknown") | {"annotations": annotations}

    def index(self, children):
        return self.json({"schemaVersion": 2, "mediaType": INDEX, "manifests": children}, INDEX)

    def list(self, descriptor, tag=None):
        self._listed.append(descriptor | ({"annotations": {REF_NAME: tag}} if tag else {}))
        (self.path / "index.json").write_text(json.dumps({"schemaVersion": 2, "manifests": self._listed}))
        return descriptor


def files_in(directory):
    paths = sorted(path for path in Path(directory).rglob("*") if path.is_file())
    return {path.relative_to(directory).as_posix(): path.read_bytes() for path in paths}


def docker_files(layers, tags=("example/app:v1",), compress=False):
    """The members of an archive from an older `docker save`."""
    config = json.dumps({"os": "linux", "rootfs": {"diff_ids": [sha256(data) for data in layers]}}).encode()
    name = sha256(config)[7:] + ".json"
    files = {f"{n}/layer.tar": gzip.compress(data) if compress else data for n, data in enumerate(layers)}
    listing = [{"Config": name, "RepoTags": list(tags), "Layers": list(files)}]
    return files | {name: config, "manifest.json": json.dumps(listing).encode()}


def tool(name, *arguments):
    finished = subprocess.run([program(name), *map(str, arguments)], capture_output=True)
    assert finished.returncode == 0, finished.stderr.decode()
    return finished.stdout


def skopeo(*arguments):
    return tool("skopeo", "--insecure-policy", *arguments)


def umoci_image(directory, sizes=(5000, 300_000)):
    """A layout whose image `v1` has a layer of random bytes for each size."""
    layout = Path(directory) / "umoci"
    tool("umoci", "init", "--layout", layout)
    tool("umoci", "new", "--image", f"{layout}:v1")
    for number, size in enumerate(sizes):
        file = Path(directory) / f"file-{number}"
        file.write_bytes(noise(number, size))
        tool("umoci", "insert", "--rootless", "--image", f"{layout}:v1", file, f"/{file.name}")
    tool("umoci", "gc", "--layout", layout)
    return layout


def sha512(data):
    return "sha512:" + hashlib.sha512(data).hexdigest()


def as_sha512(layout, descriptor):
    """Moves a blob to its SHA-512 name."""
    old = layout.file(descriptor)
    renamed = descriptor | {"digest": sha512(old.read_bytes())}
    layout.file(renamed).parent.mkdir(exist_ok=True)
    old.rename(layout.file(renamed))
    return renamed


def document(layout, descriptor):
    return json.loads(layout.file(descriptor).read_bytes())


def edited(layout, manifest, **fields):
    """A manifest like this one, with other values in some fields."""
    return manifest | layout.json(document(layout, manifest) | fields, manifest["mediaType"])


def artifact(layout, name, subject=None):
    """A signature or the like. Without a subject it is what cosign stores under a tag."""
    kind = "application/vnd.example.signature"
    manifest = {
        "schemaVersion": 2,
        "mediaType": MANIFEST,
        "artifactType": kind,
        "config": layout.blob(b"{}", "application/vnd.oci.empty.v1+json"),
        "layers": [layout.blob(noise(name, 300), kind)],
    }
    if subject:
        manifest["subject"] = {field: subject[field] for field in ("mediaType", "digest", "size")}
    return layout.json(manifest, MANIFEST)


def cosign_tag(subject, suffix=".sig"):
    return subject["digest"].replace(":", "-") + suffix


def listed_in(directory):
    """The name, or None, and the digest of each entry in a layout's index.json."""
    entries = json.loads((Path(directory) / "index.json").read_bytes())["manifests"]
    return [(entry.get("annotations", {}).get(REF_NAME), entry["digest"]) for entry in entries]


def docker_archive(images):
    """From an older `docker save`. `images` maps each name to the bytes of its only layer."""
    members, listing = {}, []
    for number, (name, layer) in enumerate(images.items()):
        files = docker_files([layer], [name] if name else [])
        [entry] = json.loads(files.pop("manifest.json"))
        members[f"{number}/layer.tar"] = files.pop("0/layer.tar")
        members |= files
        listing.append(entry | {"Layers": [f"{number}/layer.tar"]})
    return tar_of(members | {"manifest.json": json.dumps(listing).encode()})
