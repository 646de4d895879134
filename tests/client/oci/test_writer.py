import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hold.client.oci.errors import ImageError
from hold.client.oci.manifest import MAX_DESCRIPTORS, OCI_CONFIG, Descriptor, build_manifest
from hold.client.oci.writer import LayoutWriter, Listing
from tests.support.images import Layout, listed_in, sha256

OWNER = "did:web:a.example"


def manifest(number):
    return build_manifest(Descriptor(OCI_CONFIG, sha256(b"%d" % number), 1), [])


def publish(path, number, tag, repository="app", owner=OWNER):
    writer = LayoutWriter(path)
    writer.create()
    return writer.publish(owner, repository, [Listing(manifest(number), tag)])


def test_writers_that_start_together_lose_nothing(tmp_path):
    start = threading.Barrier(8)

    def write(number):
        for attempt in range(20):
            start.wait(10)
            publish(tmp_path / str(attempt), number, f"v{number}")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(8)))
    for directory in tmp_path.iterdir():
        assert dict(listed_in(directory)) == {f"v{n}": manifest(n).digest for n in range(8)}
        assert json.loads((directory / "oci-layout").read_text()) == {"imageLayoutVersion": "1.0.0"}
        assert {path.name for path in directory.iterdir()} == {"blobs", "index.json", "oci-layout"}


def test_three_owners_of_one_name_all_stay_listed(tmp_path):
    for number in range(3):
        publish(tmp_path, number, "v1", owner=f"did:web:{number}.example")
    assert listed_in(tmp_path) == [
        (name, manifest(n).digest) for n, name in enumerate(["app:v1", None, "v1"])
    ]


def test_an_image_that_docker_saved_keeps_its_own_name(tmp_path):
    layout = Layout(tmp_path)
    names = {"io.containerd.image.name": "docker.io/library/db:v1", "org.opencontainers.image.ref.name": "v1"}
    saved = layout.list(layout.image([]) | {"annotations": names})
    publish(tmp_path, 1, "v1")
    assert listed_in(tmp_path) == [("db:v1", saved["digest"]), ("v1", manifest(1).digest)]


def test_a_pull_by_digest_is_listed_once(tmp_path):
    for number in (1, 2, 1):
        publish(tmp_path, number, None)
    assert listed_in(tmp_path) == [(None, manifest(2).digest), (None, manifest(1).digest)]


def test_a_full_layout_is_left_readable(tmp_path):
    layout = Layout(tmp_path)
    (tmp_path / "index.json").write_text(json.dumps({"manifests": [layout.image([])] * MAX_DESCRIPTORS}))
    with pytest.raises(ImageError, match="would have more than 2000 entries"):
        publish(tmp_path, 1, "v1")
    assert len(listed_in(tmp_path)) == MAX_DESCRIPTORS
