"""Manifests, tags, referrers and the catalog."""

import json
import re

import pytest

from hold.base.digest import digest_of
from tests.ops.helpers import faults
from tests.support.callers import Image, descriptor
from tests.support.engines import on_sqlite
from tests.support.images import FOREIGN_LAYER, INDEX, MANIFEST
from tests.support.registry import Json, Registry, basic, index_of
from tests.support.xrpc import MB, raw_request, values

SCHEMA_2 = "application/vnd.docker.distribution.manifest.v2+json"


def variant(image, **fields):
    return Json.of({"schemaVersion": 2, **image.manifest, **fields})


async def all_pages(registry, path, field, **query):
    answer, pages = await registry.get(path, **query), []
    while True:
        pages.append(answer.expect(200).json[field])
        if "Link" not in answer.headers:
            return pages
        answer = await registry.get(re.fullmatch('<(.*)>; rel="next"', answer.headers["Link"])[1])


async def test_a_push_writes_the_records_that_hold_push_would(hold, ci, app):
    image = await app.at("ci/team/app").push(b"layer", tag="v1")
    [record], [layer] = await values(hold, "manifest"), await values(hold, "layer")
    assert (record["repository"], record["tags"], record["direct"]) == ("team/app", ["v1"], True)
    assert (layer["digest"], layer["manifest"]) == (digest_of(b"layer"), ci.uri(image.digest))
    assert (await ci.quota())["used"] == 5 and (await ci.quota())["pending"] == 0
    assert await app.at("ci/team/app").serves(image, "v1")
    assert not await faults(hold)


async def test_a_manifest_is_served_with_its_own_type_and_never_as_a_page(app):
    image = await app.push(b"<script>alert(1)</script>")
    docker = variant(image, mediaType=SCHEMA_2)
    (await app.put_manifest(docker, "docker")).expect(201)
    for path, kind in {
        "manifests/docker": SCHEMA_2,
        f"blobs/{digest_of(image.layers[0])}": "application/octet-stream",
    }.items():
        for method in ("GET", "HEAD"):
            headers = (await app.request(method, path)).expect(200).headers
            assert (headers["Content-Type"], headers["X-Content-Type-Options"]) == (kind, "nosniff")
            assert (headers["Content-Disposition"], headers["Content-Security-Policy"]) == (
                "attachment",
                "sandbox",
            )
    assert (await app.put_manifest(variant(image, mediaType="text/html"))).kind == (400, "MANIFEST_INVALID")


async def test_a_type_given_through_xrpc_is_not_served_either(ci, app):
    image = Image.of(b"layer")
    page = variant(image, mediaType="text/html")
    await ci.upload_missing(image)
    await ci.upload(page.data)
    await ci.notify(image, manifestDigest=page.digest, direct=True)
    assert (await app.get(f"manifests/{page.digest}")).expect(200).headers["Content-Type"] == MANIFEST


async def test_content_negotiation_and_etags(app):
    image = await app.push(b"layer", tag="v1")
    for accept, status in {
        MANIFEST: 200,
        f"{SCHEMA_2}, {MANIFEST};q=0.5": 200,
        f"{SCHEMA_2}, */*": 200,
        "application/json": 200,
        SCHEMA_2: 404,
        f"{MANIFEST};q=0, */*": 404,
    }.items():
        assert (await app.get("manifests/v1", {"Accept": accept})).status == status, accept
    head = await app.request("HEAD", "manifests/v1")
    assert (head.headers["Content-Length"], head.body) == (str(len(image.data)), b"")
    assert (await app.get("manifests/v1", {"If-None-Match": head.headers["ETag"]})).status == 304
    await app.push(b"newer", tag="v1")
    assert (await app.get("manifests/v1", {"If-None-Match": head.headers["ETag"]})).status == 200


async def test_indexes_charts_and_odd_layers(hold, ci, app):
    first, second = await app.push(b"amd64", b""), await app.push(b"arm64")
    foreign = descriptor(b"elsewhere", FOREIGN_LAYER) | {"urls": ["https://example.invalid/layer"]}
    chart = descriptor(first.config, "application/vnd.cncf.helm.config.v1+json")
    inner = index_of(first, second)
    cache = Json.of({"schemaVersion": 2, "mediaType": INDEX, "manifests": [descriptor(b"amd64")]})
    for manifest in (
        inner,
        index_of(inner),
        cache,
        variant(first, layers=[foreign]),
        variant(first, config=chart),
        variant(first, layers=[], score=1.5),
    ):
        (await app.put_manifest(manifest)).expect(201)
        assert (await app.get(f"manifests/{manifest.digest}")).body == manifest.data
    await hold.gc()
    assert (await ci.used(), await app.serves(first), await faults(hold)) == (10, True, [])


async def test_bad_manifests_are_refused_by_their_cause_and_leave_nothing(hold, ci, app):
    image = await app.push(b"layer", tag="v1")
    before = await hold.head(), await hold.stored()
    for manifest, code, words in [
        (Json(b"[]", ""), "MANIFEST_INVALID", "not a JSON object"),
        (Json(b"{", ""), "MANIFEST_INVALID", "not JSON"),
        (variant(image, schemaVersion=1), "MANIFEST_INVALID", "schemaVersion"),
        (variant(image, config=None), "MANIFEST_INVALID", "config"),
        (variant(image, layers=[{"digest": "md5:1", "size": 1}]), "MANIFEST_INVALID", "md5:1"),
        (variant(image, layers=[{"digest": digest_of(b"layer")}]), "MANIFEST_INVALID", "layers[0]"),
        (variant(image, layers=[descriptor(b"layer")] * 2001), "MANIFEST_INVALID", "2000"),
        (variant(image, manifests=[descriptor(image.data, MANIFEST)]), "MANIFEST_INVALID", "manifests"),
        (variant(image, subject={"digest": "x", "size": 1}), "MANIFEST_INVALID", "subject"),
        (variant(image, mediaType=SCHEMA_2), "MANIFEST_INVALID", "not a"),
        (variant(image, layers=[descriptor(b"absent")]), "MANIFEST_BLOB_UNKNOWN", digest_of(b"absent")),
    ]:
        answer = await app.request("PUT", "manifests/v1", manifest.data, {"Content-Type": MANIFEST})
        assert answer.kind == (400, code) and words in answer.message, answer.body
    assert (await app.put_manifest(index_of(Image.of(b"absent")), "v1")).kind == (
        400,
        "MANIFEST_BLOB_UNKNOWN",
    )
    assert (await app.put_manifest(image, digest_of(b"other"))).kind == (400, "DIGEST_INVALID")
    assert (await app.put_manifest(image, "t" * 129)).kind == (400, "MANIFEST_INVALID")
    assert (await app.at("ci/" + "a" * 253).put_manifest(image)).kind == (400, "NAME_INVALID")
    assert (await hold.head(), await hold.stored()) == before
    assert (await app.put_manifest(variant(image, layers=[descriptor(b"layer") | {"size": 6}]))).status == 400
    assert (await app.tagged("v1"), (await ci.quota())["pending"]) == (image.digest, 0)


@on_sqlite
async def test_a_manifest_that_is_too_large_is_refused_before_it_is_read(hold, app):
    headers = basic(app.password) | {"Content-Length": 4 * MB + 1}
    async with raw_request(hold, "PUT /v2/ci/app/manifests/v1", headers) as (reader, _):
        assert b" 413 " in await reader.readline()
    largest = variant(await app.push(b"layer"), annotations={"note": "x" * (4 * MB - 1000)})
    (await app.put_manifest(largest)).expect(201)
    assert (await app.get(f"manifests/{largest.digest}")).body == largest.data


async def test_deleting_a_tag_keeps_the_image_and_deleting_the_image_frees_it(hold, ci, app):
    image = await app.push(b"layer", tag="v1")
    answer = await app.put_manifest(image, tag=["v2", "v3"])
    assert (answer.headers["OCI-Tag"], await app.tags()) == ("v2, v3", ["v1", "v2", "v3"])
    await app.at("ci/copy").push_image(image, "v1")
    assert await app.delete("manifests/v2") == 202
    assert await app.delete("manifests/v2") == (404, "MANIFEST_UNKNOWN")
    assert (await app.tags(), await ci.used()) == (["v1", "v3"], 5)
    assert await app.delete(f"manifests/{image.digest}") == 202
    assert (await app.get(f"manifests/{image.digest}")).kind == (404, "MANIFEST_UNKNOWN")
    assert (await app.get("tags/list")).kind == (404, "NAME_UNKNOWN")
    assert await app.at("ci/copy").serves(image, "v1")
    assert await app.at("ci/copy").delete(f"manifests/{image.digest}") == 202
    assert await ci.used() == 0
    await ci.restore(image, repository="app")
    assert (await app.tags(), await app.serves(image)) == (["v1", "v3"], True)
    assert not await faults(hold)


async def test_a_child_stays_while_its_index_does(app):
    child = await app.push(b"layer")
    (await app.put_manifest(index := index_of(child), "v1")).expect(201)
    refusal = await app.request("DELETE", f"manifests/{child.digest}")
    assert refusal.status == 405 and index.digest in refusal.message
    assert [await app.delete(f"manifests/{each.digest}") for each in (index, child)] == [202, 202]


async def test_what_is_taken_down_is_neither_served_nor_pushed_again(hold, ci, app):
    image = await app.push(b"layer", tag="v1")
    layer, loose = digest_of(b"layer"), await app.upload(b"loose")
    await app.serves(image)
    await hold.operator.call("takeDown", manifest=ci.uri(image.digest))
    for path in ("manifests/v1", f"manifests/{image.digest}", f"blobs/{layer}"):
        assert (await app.get(path)).status == 404
    assert (
        await app.at("ci/new").request("POST", "blobs/uploads/", mount=layer, **{"from": "ci/app"})
    ).status == 202
    assert (await app.put_manifest(image)).kind == (403, "DENIED")
    await hold.operator.call("takeDown", userDid=ci.did)
    assert (await app.get(f"blobs/{loose}")).status == 404
    assert (await app.request("POST", "blobs/uploads/")).kind == (403, "DENIED")


@on_sqlite
async def test_damaged_bytes_are_not_served_and_a_new_push_mends_them(hold, app):
    image = await app.push(b"layer", tag="v1")
    hold.app.store.path(image.digest).write_bytes(image.data.replace(b"2", b"3"))
    assert "push it again" in (await app.get("manifests/v1")).message
    await app.push_image(image, "v1")
    assert await app.serves(image, "v1")


async def test_tags_and_the_catalog_are_paged_in_order(hold, app):
    image = await app.push(b"layer")
    (await app.put_manifest(image, tag=["b", "a", "C", "d.1", "d-1"])).expect(201)
    assert await all_pages(app, "tags/list", "tags", n=2) == [["C", "a"], ["b", "d-1"], ["d.1"]]
    assert await all_pages(app, "tags/list", "tags", n=0) == [[]]
    assert await all_pages(app, "tags/list", "tags", last="b") == [["d-1", "d.1"]]
    assert (await app.get("tags/list", n=-1)).status == 400

    member = await hold.member(hold.stranger())
    await member.push(b"layer")
    await hold.operator.push(b"layer", repository="team/tool")
    await hold.operator.push(b"layer", repository="Not a name")
    await (await hold.member()).push(b"a key with no name")
    names = ["captain/team/tool", "ci/app", member.did.replace(":", "-") + "/app"]
    assert await all_pages(app, "/v2/_catalog", "repositories", n=2) == [names[:2], names[2:]]
    scoped = await Registry.of(hold.operator, "app", "read", repositories=["ci/*"])
    assert await all_pages(scoped, "/v2/_catalog", "repositories", n=1) == [["ci/app"]]


async def test_referrers_are_listed_filtered_and_paged(hold, app, monkeypatch):
    image = Image.of(b"layer")
    path = f"referrers/{image.digest}"
    assert (await app.get(path)).json == {"schemaVersion": 2, "mediaType": INDEX, "manifests": []}
    signature = await app.refer(image, annotations={"by": "ci"})  # It may come before its subject.
    await app.push_image(image)
    sbom, plain = await app.refer(image, "application/spdx+json"), await app.refer(image, None)
    await app.at("ci/other").refer(image)
    listed = {each["digest"]: each for each in (await app.get(path)).json["manifests"]}
    assert listed.keys() == {signature.digest, sbom.digest, plain.digest}
    assert listed[signature.digest] == descriptor(signature.data, MANIFEST) | {
        "artifactType": "application/vnd.example.signature",
        "annotations": {"by": "ci"},
    }
    assert listed[plain.digest]["artifactType"] == json.loads(plain.data)["config"]["mediaType"]
    filtered = await app.get(f"{path}?artifactType=application/spdx+json")
    assert (filtered.headers["OCI-Filters-Applied"], filtered.json["manifests"]) == (
        "artifactType",
        [listed[sbom.digest]],
    )
    monkeypatch.setattr("hold.images.repositories.reading.REFERRERS_PER_PAGE", 2)
    assert await all_pages(app, path, "manifests") == [list(listed.values())[:2], list(listed.values())[2:]]
    assert await app.delete(f"manifests/{sbom.digest}") == 202
    assert len((await app.get(path)).json["manifests"]) == 2
    assert (await app.get("referrers/md5:1")).kind == (400, "DIGEST_INVALID")
    assert not await faults(hold)


async def test_referrers_go_and_come_back_with_their_image_when_asked(ci, app):
    image = await app.push(b"layer", tag="v1")
    signature = await app.refer(image)
    nested, named = await app.refer(signature), await app.refer(image, tag="keep-me")
    by_tag = await app.push(b"cosign", tag=image.digest.replace(":", "-") + ".sig")
    described = await ci.call("getManifest", userDid=ci.did, repository="app", reference="v1")
    assert described["referrers"] == sorted(each.digest for each in (signature, named, by_tag))

    async def live():
        return {each["digest"] for each in (await ci.call("listManifests", repository="app"))["manifests"]}

    await ci.delete(image, referrers=True)
    assert await live() == {named.digest}
    await ci.restore(image)
    assert await live() == {each.digest for each in (image, signature, nested, named, by_tag)}
    assert len((await app.get(f"referrers/{signature.digest}")).json["manifests"]) == 1


@pytest.mark.parametrize(
    "name", ["ci/blobs", "ci/manifests/tags", "ci/blobs/uploads", "ci/tags/list", "token"]
)
@on_sqlite
async def test_a_name_may_contain_the_apis_own_words(hold, ci, name):
    registry = await Registry.of(ci if "/" in name else hold.operator, name)
    assert await registry.serves(await registry.push(b"layer", tag="list"), "list")
    assert await registry.tags() == ["list"]


@on_sqlite
async def test_wrong_addresses_and_methods_get_oci_errors_and_a_setting_turns_it_all_off(hold, app):
    assert (await app.get("/v2/a%0d%0ab/tags/list")).kind == (404, "UNSUPPORTED")
    assert (await app.get("nothing/here")).kind == (404, "UNSUPPORTED")
    assert (await app.request("POST", "manifests/v1")).kind == (405, "UNSUPPORTED")
    assert (await app.get("/v2/")).headers["Docker-Distribution-API-Version"] == "registry/2.0"
    await app.push(b"layer", tag="v1")
    await hold.restart(registry={"enabled": False})
    for path in ("/v2/", "/v2/token", "manifests/v1"):
        answer = await app.get(path)
        assert answer.status == 404 and "turned off" in answer.message
    assert "registry" not in await hold.operator.call("getCaller")


async def test_a_push_whose_own_bytes_are_collected_under_it_is_not_acknowledged(hold, app, monkeypatch):
    image, store_for = await app.push(b"layer", tag="v1"), hold.app.uploads.store_for

    async def store_and_collect(*arguments):
        await store_for(*arguments)
        await hold.gc()

    monkeypatch.setattr(hold.app.uploads, "store_for", store_and_collect)
    assert (await app.put_manifest(variant(image, annotations={"a": "b"}), "v1")).kind == (
        400,
        "MANIFEST_BLOB_UNKNOWN",
    )
    assert await app.serves(image, "v1")


async def test_a_referrer_whose_subject_was_not_recorded_is_found_by_the_fallback_tag(ci, app):
    image, parts = await app.push(b"layer"), Image.of(b"signature")
    signature = variant(parts, subject=descriptor(image.data, MANIFEST))
    await ci.upload_missing(parts)
    await ci.upload(signature.data)
    await ci.notify(parts, manifestDigest=signature.digest, direct=True)
    (await app.put_manifest(index_of(signature), image.digest.replace(":", "-"))).expect(201)
    assert [each["digest"] for each in (await app.get(f"referrers/{image.digest}")).json["manifests"]] == [
        signature.digest
    ]
