"""Quotas, pull limits and metering apply to the registry API as they do to XRPC."""

import json
import os
from uuid import UUID

import pytest

from hold.base.clock import HOUR
from hold.base.digest import digest_of
from tests.policy.metering.helpers import usage
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import override
from tests.support.registry import Registry, basic, index_of
from tests.support.xrpc import KB, MB, raw_request

DENIED = (403, "DENIED")


async def test_a_push_over_quota_is_refused_in_words_and_audited(hold, ci, app):
    await override(hold, ci, 100 * KB)
    kept = await app.push(os.urandom(60 * KB), tag="v1")
    await app.upload_missing(image := Image.of(os.urandom(50 * KB)))
    answer = await app.put_manifest(image, "v1")
    assert answer.kind == DENIED
    for words in (
        "quota exceeded for storage",
        "limit is 100.0 KB",
        "60.0 KB is used",
        "needs at least 50.0 KB",
        "hold rm",
    ):
        assert words in answer.message
    assert answer.json["errors"][0]["detail"]["limit"] == 100 * KB
    assert await app.serves(kept, "v1")
    assert len((await ci.call("listAuditLog", action="quota.refused"))["entries"]) == 1


@pytest.mark.parametrize(
    ("resource", "line"),
    [
        ("storage", "PATCH"),
        ("storage", "PUT"),
        ("storage", "POST"),
        ("blob_size", "PATCH"),
        ("repository_storage", "PUT"),
    ],
)
async def test_a_blob_that_cannot_fit_is_refused_before_its_bytes_are_sent(hold, ci, app, resource, line):
    await override(
        hold, ci, 5 * MB, resource=resource, **({} if resource == "storage" else {"repository": "app"})
    )
    path = "/v2/ci/app/blobs/uploads/" if line == "POST" else await app.start()
    headers = basic(app.password) | {"Content-Length": 7 * MB}
    async with raw_request(hold, f"{line} {path}?digest={digest_of(b'x')}", headers) as (reader, _):
        assert b" 403 " in await reader.readline()
        assert resource.encode() in await reader.readuntil(b"]}")
    assert await hold.app.db.value("SELECT COUNT(*) FROM uploads") == 0


async def test_a_repository_too_many_is_refused_at_its_first_upload(hold, ci, app):
    await override(hold, ci, 1, resource="repositories")
    await app.push(b"layer")
    answer = await app.at("ci/second").request("POST", "blobs/uploads/")
    assert answer.kind == DENIED and "repositories: the limit is 1, 1 is used" in answer.message
    await app.push(b"another")


async def test_an_upload_of_unknown_length_stops_at_the_limit(storage, hold, ci, app):
    await override(hold, ci, 20 * MB)
    headers = basic(app.password) | {"Transfer-Encoding": "chunked"}
    async with raw_request(hold, f"PATCH {await app.start()}", headers) as (reader, writer):
        for _ in range(31):  # It never ends, and no more than this is sent.
            writer.write(b"%x\r\n%s\r\n" % (MB, bytes(MB)))
        assert b" 403 " in await reader.readline()
    assert (await ci.quota())["pending"] == 0
    assert await hold.app.store.sweep_uploads(2**60, frozenset(), dry_run=True) == 0


async def test_mounting_is_charged_like_uploading(hold, ci, app):
    base = await (await Registry.of(hold.operator, "base")).push(*(os.urandom(3 * MB) for _ in range(2)))
    await override(hold, ci, 4 * MB)
    first, second = (
        await app.request("POST", "blobs/uploads/", mount=digest_of(base.layers[0]), **{"from": "base"}),
        await app.request("POST", "blobs/uploads/", mount=digest_of(base.layers[1]), **{"from": "base"}),
    )
    assert (first.kind, second.kind, (await ci.quota())["pending"]) == (201, DENIED, 3 * MB)
    assert "hold quota release" in second.message
    await app.push(base.layers[0])
    assert [(await ci.quota())[name] for name in ("used", "pending")] == [3 * MB, 0]
    again = await app.at("ci/web").request("POST", "blobs/uploads/", mount=digest_of(base.layers[0]))
    assert again.kind == 201


async def test_a_soft_limit_becomes_a_warning(start_hold):
    hold = await start_hold(quota={"mode": "soft", "default_limit": "1KB"})
    app = await Registry.of(await hold.member(name="ci"), "ci/app")
    await app.upload_missing(image := Image.of(bytes(2000)))
    assert (await app.put_manifest(image)).expect(201).headers["Warning"].startswith('299 - "quota exceeded')


async def test_only_the_get_of_an_images_manifest_is_a_pull_and_xrpc_shares_its_counter(start_hold):
    hold = await start_hold(
        server={"public": True}, pulls={"policy": "reject", "anonymous": 3, "window": "6h"}
    )
    owner, nobody = await Registry.of(hold.operator, "app"), Registry(hold, "app")
    image = await owner.push(b"layer")
    (await owner.put_manifest(index_of(image), "v1")).expect(201)
    signature = await owner.refer(image)
    cosigned = await owner.push(b"cosign", tag=image.digest.replace(":", "-") + ".sig")
    path = f"manifests/{image.digest}"
    for free in (
        "manifests/v1",
        f"manifests/{signature.digest}",
        f"manifests/{cosigned.digest}",
        f"blobs/{digest_of(image.config)}",
    ):
        (await nobody.get(free)).expect(200)
    await hold.anonymous.download(json.loads(signature.data)["config"]["digest"], hold.operator.did)
    assert (await nobody.get(path, {"If-None-Match": image.digest})).status == 304
    head = await nobody.request("HEAD", path)
    assert (head.headers["ratelimit-limit"], head.headers["ratelimit-remaining"]) == (
        "3;w=21600",
        "3;w=21600",
    )

    assert await nobody.serves(image)
    await hold.anonymous.download(digest_of(image.config), hold.operator.did)
    assert (await nobody.get(path)).expect(200).headers["ratelimit-remaining"] == "0;w=21600"
    refused = await nobody.get(path)
    assert (refused.kind, refused.headers["Retry-After"]) == ((429, "TOOMANYREQUESTS"), "21600")
    assert (
        "the limit is 3 pulls in 6h" in refused.message
        and refused.headers["ratelimit-remaining"] == "0;w=21600"
    )
    assert (await nobody.request("HEAD", path)).status == 200
    assert (await hold.operator.call("exportUserData"))["statsRecords"][0]["pullCount"] == 2


@on_sqlite
async def test_downloads_are_metered_for_the_repository_and_limited_for_the_caller(hold, ci, app):
    image = await app.push(os.urandom(10 * KB))
    reader = await hold.member()
    theirs, path = await Registry.of(reader, "ci/app", "read"), f"blobs/{digest_of(image.layers[0])}"
    await override(hold, reader, 15 * KB, resource="downloads")
    await theirs.serves(image)
    await theirs.request("HEAD", path)
    (await theirs.get(path, {"Range": "bytes=0-99"})).expect(206)
    refused = await theirs.get(path)
    assert refused.kind == DENIED and "downloads" in refused.message
    assert (await usage(ci))["app"][1] == 10 * KB + len(image.config) + len(image.data) + 100


async def unsized(data):
    yield data


@pytest.mark.parametrize("send", [bytes, unsized])
async def test_a_user_at_their_limit_can_send_a_layer_again_but_no_other(hold, ci, app, send):
    layer = os.urandom(12 * MB)
    await override(hold, ci, 14 * MB)
    await app.push(layer)
    prod, fresh = app.at("ci/prod"), os.urandom(2 * MB)
    location = await prod.start()
    (await prod.request("PATCH", location, send(layer))).expect(202)
    await prod.upload(fresh)
    assert await hold.app.uploads.sweep() == 0
    assert (await prod.request("PATCH", await prod.start(), send(layer))).kind == DENIED  # one copy at a time
    (await prod.request("PUT", location, digest=digest_of(layer))).expect(201)
    await prod.push(layer, fresh)
    assert await ci.used() == 14 * MB

    for size in (11 * MB, 13 * MB):
        assert (await prod.request("PATCH", await prod.start(), send(bytes(size)))).kind == DENIED
    location, other = await prod.start(), bytes(len(layer))
    (await prod.request("PATCH", location, send(other))).expect(202)
    assert (await prod.request("PUT", location, digest=digest_of(other))).kind == DENIED
    assert digest_of(other) not in await hold.stored()


@on_sqlite
async def test_a_push_that_was_interrupted_makes_way_for_its_retry(storage, start_process):
    hold = await start_process()
    ci, layer = await hold.member(name="ci"), os.urandom(40 * MB)
    app = await Registry.of(ci, "ci/app")
    await override(hold, ci, 45 * MB)
    paused = await app.start()
    (await app.request("PATCH", paused, bytes(2 * MB))).expect(202)

    async def has_taken_much():
        return (await ci.quota())["pending"] > 24 * MB

    headers = basic(app.password) | {"Transfer-Encoding": "chunked"}
    async with raw_request(hold, f"PATCH {await app.start()}", headers) as (_, writer):
        writer.write(b"%x\r\n%s\r\n" % (30 * MB, layer[: 30 * MB]))
        await eventually(has_taken_much)
        await hold.kill()
    await hold.start()
    await app.push(layer)
    assert (await ci.used(), (await app.get(paused)).status) == (40 * MB, 204)


async def test_an_idle_upload_makes_way_only_for_what_then_fits(hold, ci, app, clock):
    base = await (await Registry.of(hold.operator, "base")).upload(os.urandom(3 * MB))
    await override(hold, ci, 4 * MB)
    (await app.request("PATCH", idle := await app.start(), bytes(3 * MB))).expect(202)
    clock.advance(HOUR)
    assert (await app.request("PATCH", await app.start(), bytes(6 * MB))).kind == DENIED
    assert (await app.get(idle)).status == 204
    (await app.request("POST", "blobs/uploads/", mount=base, **{"from": "base"})).expect(201)
    assert (await app.get(idle)).status == 404


async def test_a_new_layer_on_its_way_leaves_room_for_a_copy_beside_it(hold, ci, app):
    await override(hold, ci, 34 * MB)
    [layer] = (await app.push(os.urandom(20 * MB))).layers

    async def is_excused():
        return await hold.app.db.value("SELECT MAX(excused) FROM uploads")

    headers = basic(app.password) | {"Transfer-Encoding": "chunked"}
    async with raw_request(hold, f"PATCH {await app.start()}", headers) as (_, writer):
        writer.write(b"%x\r\n%s\r\n" % (10 * MB, bytes(10 * MB)))
        await eventually(is_excused)
        assert await app.at("ci/prod").upload(layer)


async def test_bytes_that_may_be_a_copy_still_need_room_in_the_store(start_hold):
    hold = await start_hold(quota={"limits": {"physical_storage": "4MB"}})
    app = await Registry.of(await hold.member(name="ci"), "ci/app")
    await app.push(os.urandom(3 * MB))
    assert "physical_storage" in (await app.request("PATCH", await app.start(), bytes(3 * MB))).message


async def test_an_idle_upload_makes_way_in_the_store_for_what_may_be_a_copy(start_hold, clock):
    hold = await start_hold(quota={"limits": {"physical_storage": "8MB"}})
    app = await Registry.of(await hold.member(name="ci"), "ci/app")
    [layer] = (await app.push(os.urandom(3 * MB))).layers
    (await app.request("PATCH", idle := await app.start(), os.urandom(3 * MB + 5))).expect(202)
    clock.advance(HOUR)
    prod = app.at("ci/prod")
    (await prod.request("PATCH", await prod.start(), layer)).expect(202)
    assert (await app.get(idle)).status == 404


async def test_an_upload_that_has_gone_on_is_not_taken_for_abandoned(hold, app):
    location = await app.start()
    seen = await hold.app.uploads.find(UUID(location.rpartition("/")[2]).hex, None, "app")
    (await app.request("PATCH", location, b"abc")).expect(202)
    assert not await hold.app.uploads.abort_if_idle(seen._replace(mid_chunk=1), only_if_unchanged=True)
    (await app.request("PUT", location, digest=digest_of(b"abc"))).expect(201)
