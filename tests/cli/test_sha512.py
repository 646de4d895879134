"""Images with SHA-512 digests."""

import pytest

from tests.support.images import as_sha512, document, edited, files_in, listed_in


@pytest.mark.parametrize("operator", ["on_disk", "on_s3"], indirect=True)
def test_sha512_and_sha256_in_one_image(operator, member, layout, tmp_path):
    long, short = as_sha512(layout, layout.layer(f"{member.did}a")), layout.layer(f"{member.did}b")
    plain = layout.image([long, short])
    amd = as_sha512(
        layout, edited(layout, plain, config=as_sha512(layout, document(layout, plain)["config"]))
    )
    layout.file(plain).unlink()
    root = layout.list(as_sha512(layout, layout.index([amd, layout.image([long], "arm64")])), "v1")

    assert member.json("push", layout.path, "app:v1")["digest"] == root["digest"]
    assert member.json("quota")["used"] == long["size"] + short["size"]
    assert operator.json("gc", "--grace", "0s")["missingBlobs"] == 0
    assert amd["digest"] in member.run("ls", "app").stdout
    member.run("pull", "app:v1", "back")
    assert files_in(tmp_path / "back/blobs") == files_in(layout.path / "blobs")
    assert member.json("pull", f"app@{amd['digest']}", "back")["transferredBlobs"] == 0
    assert listed_in("back") == [("v1", root["digest"]), (None, amd["digest"])]
    assert member.json("rm", f"app@{root['digest']}")["manifestsDeleted"] == 3
    member.run("trash", "restore", root["digest"])
    assert len(member.json("ls", "app")["manifests"]) == 3


def test_a_damaged_sha512_layer_is_refused(member, layout):
    layer = as_sha512(layout, layout.layer("damaged"))
    layout.list(layout.image([layer]))
    layout.file(layer).write_bytes(bytes(layer["size"]))
    assert "bytes hash to sha512:" in member.error("push", layout.path, "app")
    assert member.json("ls") == {"repositories": []}
