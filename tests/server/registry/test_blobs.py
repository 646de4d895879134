"""Uploading, mounting, downloading and deleting blobs."""

import asyncio
import os
from contextlib import AsyncExitStack, suppress
from uuid import UUID

import pytest

from hold.backends.blob_stores.layout import storage_fault
from hold.base.clock import DAY, MINUTE
from hold.base.digest import digest_of
from tests.support.callers import Image
from tests.support.engines import on_postgres, on_sqlite
from tests.support.harness import Harness, eventually, merged
from tests.support.needs import free_port
from tests.support.registry import Json, Registry, basic
from tests.support.s3_proxy import S3Proxy
from tests.support.xrpc import KB, MB, raw_request


async def stream(data, size=64 * KB):
    for start in range(0, len(data), size):
        yield data[start : start + size]


async def send_chunk(app, location, data, start):
    return await app.request("PATCH", location, data, {"Content-Range": f"{start}-{start + len(data) - 1}"})


async def monolithic(app, data, digest):
    return await app.request("POST", "blobs/uploads/", data, digest=digest)


async def in_one_put(app, data, digest):
    return await app.request("PUT", await app.start(), data, digest=digest)


async def streamed(app, data, digest):
    location = await app.start()
    (await app.request("PATCH", location, stream(data))).expect(202)
    return await app.request("PUT", location, digest=digest)


async def chunked(app, data, digest):
    location, step = await app.start(), len(data) // 4 + 1
    for start in range(0, min(len(data), 3 * step), step):
        (await send_chunk(app, location, data[start : start + step], start)).expect(202)
    return await app.request("PUT", location, data[3 * step :], digest=digest)


WAYS = (monolithic, in_one_put, streamed, chunked)


async def nothing_is_staged(hold):
    later = hold.clock.now() + 9999 * DAY
    rows = await hold.app.db.value("SELECT COUNT(*) FROM uploads")
    return rows == 0 and await hold.app.store.sweep_uploads(later, frozenset(), dry_run=True) == 0


@pytest.mark.parametrize("algorithm", ["sha256", "sha512"])
async def test_every_way_of_uploading_stores_the_bytes(storage, hold, app, algorithm):
    for way in WAYS:
        for size in (0, 3000, MB + 1):
            data = os.urandom(size)
            digest = digest_of(data, algorithm)
            answer = (await way(app, data, digest)).expect(201)
            assert answer.headers["Docker-Content-Digest"] == digest
            assert (await app.get(answer.headers["Location"])).body == data
            assert (await hold.stored())[digest] == size
    assert await nothing_is_staged(hold)


@on_sqlite
@pytest.mark.parametrize("way", [streamed, chunked])
async def test_a_blob_of_several_parts(storage, hold, app, way):
    data = os.urandom(37 * MB)
    (await way(app, data, digest_of(data))).expect(201)
    assert (await app.get(f"blobs/{digest_of(data)}")).body == data
    assert await nothing_is_staged(hold)


async def test_bytes_with_another_hash_are_refused_and_dropped(storage, hold, ci, app):
    for way in WAYS:
        for size in (0, 100, MB + 1):
            assert (await way(app, os.urandom(size), digest_of(b"other"))).kind == (400, "DIGEST_INVALID")
    assert (await hold.stored(), (await ci.quota())["pending"]) == ({}, 0)
    assert await nothing_is_staged(hold)


async def test_a_chunk_out_of_order_changes_nothing_and_says_where_to_go_on(app):
    location = await app.start()
    (await send_chunk(app, location, b"abc", 0)).expect(202)
    for start in (0, 2, 4):
        answer = await send_chunk(app, location, b"def", start)
        assert (answer.kind, answer.headers["Range"]) == ((416, "BLOB_UPLOAD_INVALID"), "0-2")
    assert (await app.request("PATCH", location, b"def", {"Content-Range": "3-9"})).kind == (
        400,
        "SIZE_INVALID",
    )
    assert (await app.get(location)).expect(204).headers["Range"] == "0-2"
    (await send_chunk(app, location, b"def", 3)).expect(202)
    (await app.request("PUT", location, digest=digest_of(b"abcdef"))).expect(201)


async def test_an_upload_can_be_cancelled_and_belongs_to_its_repository_and_api(storage, hold, ci, app):
    location = await app.start()
    (await app.request("PATCH", location, b"abc")).expect(202)
    upload_id = UUID(location.rpartition("/")[2]).hex
    assert (await app.at("ci/other").get(f"blobs/uploads/{upload_id}")).kind == (404, "BLOB_UPLOAD_UNKNOWN")
    assert (await ci.refused("getPartUploadUrl", uploadId=upload_id, partNumber=1)).error == "InvalidUploadId"
    assert (await ci.quota())["pending"] == 3
    assert await hold.app.uploads.sweep() == 0
    assert await app.delete(location) == 204
    assert (await app.get(location)).kind == (404, "BLOB_UPLOAD_UNKNOWN")
    assert (await ci.quota())["pending"] == 0
    assert await nothing_is_staged(hold)


@pytest.mark.parametrize("first", [1000, 17 * MB])
@on_sqlite
async def test_an_upload_survives_a_restart(storage, hold, app, first):
    data = os.urandom(first + 2000)
    location = await app.start()
    (await send_chunk(app, location, data[:first], 0)).expect(202)
    await hold.restart()
    assert (await app.get(location)).headers["Range"] == f"0-{first - 1}"
    (await send_chunk(app, location, data[first:-1000], first)).expect(202)
    await hold.restart()
    (await app.request("PUT", location, data[-1000:], digest=digest_of(data))).expect(201)
    assert (await app.get(f"blobs/{digest_of(data)}")).body == data


@on_postgres
async def test_replicas_take_turns_at_one_upload(storage, hold, app, clock, directory):
    server = {"addr": f"127.0.0.1:{free_port()}", "public_url": hold.settings.server.url}
    other = await Harness(merged(hold.config, {"server": server}), clock, directory).start()
    try:
        data, location = os.urandom(24 * MB), await app.start()
        for turn, start in enumerate(range(0, len(data), 6 * MB)):
            replica = app.at(hold=(hold, other)[turn % 2])
            (await send_chunk(replica, location, data[start : start + 6 * MB], start)).expect(202)
        (await app.request("PUT", location, digest=digest_of(data))).expect(201)
        assert (await app.at(hold=other).get(f"blobs/{digest_of(data)}")).body == data
    finally:
        await other.stop()


async def test_a_chunk_that_breaks_off_can_be_sent_again(storage, hold, ci, app):
    data, location = os.urandom(3 * MB), await app.start()
    (await send_chunk(app, location, data[:MB], 0)).expect(202)
    async with raw_request(hold, f"PATCH {location}", basic(app.password) | {"Content-Length": 2 * MB}) as (
        _,
        writer,
    ):
        writer.write(os.urandom(MB + 500))
        await eventually(lambda: has_pending(ci, 3 * MB))
    await eventually(lambda: has_pending(ci, MB))
    assert (await app.get(location)).headers["Range"] == f"0-{MB - 1}"
    await eventually(lambda: is_accepted(send_chunk(app, location, data[MB:], MB)))
    (await app.request("PUT", location, digest=digest_of(data))).expect(201)
    assert (await app.get(f"blobs/{digest_of(data)}")).body == data


async def has_pending(user, size):
    return (await user.quota())["pending"] == size


async def is_accepted(request):
    return (await request).status == 202


@on_sqlite
async def test_s3_is_not_read_back_unless_the_digest_is_sha512(s3_config, s3_server, start_hold):
    async with S3Proxy(s3_server) as proxy:
        hold = await start_hold(storage=s3_config["storage"] | {"endpoint": proxy.endpoint})
        app = await Registry.of(hold.operator, "app")

        reads = []

        async def note(request):
            reads.extend([request.path] * ("/uploads/" in request.path))
            return await proxy.forward(request)

        proxy.inject(note, "GetObject")
        for way in WAYS:
            for size in (3000, 20 * MB):
                data = os.urandom(size)
                (await way(app, data, digest_of(data))).expect(201)
        assert len(reads) == 0
        await app.upload(b"abc", "sha512")
        assert len(reads) == 1
        await hold.stop()


@pytest.fixture(params=["disk", "s3", "through"])
async def served(request, start_hold):
    """A hold for each way in which a blob reaches its reader."""
    storage = {} if request.param == "disk" else request.getfixturevalue("s3_config")["storage"]
    hold = await start_hold(storage=storage | {"pass_through": request.param == "through"})
    hold.redirects = request.param == "s3"
    yield hold
    await hold.stop()


@on_sqlite
async def test_ranges_and_etags(served):
    app, data = await Registry.of(served.operator, "app"), os.urandom(5000)
    path = f"blobs/{await app.upload(data)}"
    assert (await app.request("GET", path, follow=False)).status == (307 if served.redirects else 200)
    for header, span in {
        "0-0": (0, 1),
        "10-19": (10, 20),
        "4990-": (4990, 5000),
        "-7": (4993, 5000),
        "1-9999": (1, 5000),
    }.items():
        answer = (await app.get(path, {"Range": f"bytes={header}"})).expect(206)
        assert answer.body == data[slice(*span)]
        assert answer.headers["Content-Range"] == f"bytes {span[0]}-{span[1] - 1}/5000"
    beyond = await app.get(path, {"Range": "bytes=5000-"})
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, "bytes */5000")
    head = (await app.request("HEAD", path)).expect(200)
    assert (head.headers["Content-Length"], head.headers["ETag"]) == ("5000", f'"{digest_of(data)}"')
    assert (await app.get(path, {"If-None-Match": head.headers["ETag"]})).status == 304
    assert (await app.get(path, {"If-None-Match": '"other"'})).body == data


@on_sqlite
async def test_a_store_with_no_public_address_serves_xrpc_through_the_hold_too(s3_config, start_hold):
    hold = await start_hold(
        storage=s3_config["storage"] | {"pass_through": True, "public_endpoint": "http://127.0.0.1:1"}
    )
    image = await hold.operator.push(os.urandom(MB))
    assert await hold.operator.can_pull(image)
    assert (await hold.operator.blob_url(digest_of(image.config))).startswith(hold.settings.server.url)
    await hold.stop()


@on_sqlite
async def test_a_real_server_sends_from_disk_with_sendfile_in_flat_memory(start_process):
    hold = await start_process()
    app, block = await Registry.of(hold.operator, "app"), os.urandom(MB)

    def counter(file, name):
        with open(f"/proc/{hold.process.pid}/{file}") as lines:
            return next(int(line.split()[1]) for line in lines if line.startswith(name))

    if not os.path.exists(f"/proc/{hold.process.pid}/status"):
        pytest.skip("needs Linux's /proc")
    await app.pull((await app.push(os.urandom(3 * MB))).digest)
    before = counter("status", "VmHWM")
    (await streamed(app, data := block * 200, digest := digest_of(data))).expect(201)
    assert (await app.get(f"blobs/{digest}")).body == data
    assert (counter("status", "VmHWM") - before) * KB < 30 * MB


@on_sqlite
async def test_every_byte_from_disk_goes_through_sendfile(app, monkeypatch):
    sent, sendfile = [], os.sendfile
    monkeypatch.setattr(os, "sendfile", lambda *arguments: sent.append(sendfile(*arguments)) or sent[-1])
    data = os.urandom(20 * MB)
    assert (await app.get(f"blobs/{await app.upload(data)}")).body == data
    assert sum(sent) == len(data)


@on_sqlite
async def test_stalled_clients_hold_up_nobody_and_are_cut_off(served):
    await served.restart(registry={"stall_timeout": "3s"}, uploads={"max_open": 200})
    app = await Registry.of(served.operator, "app")
    digest, login = await app.upload(os.urandom(30 * MB)), basic(app.password)
    async with AsyncExitStack() as stack:
        senders = []
        for _ in range(40):
            head = raw_request(served, f"PATCH {await app.start()}", login | {"Content-Length": 1000})
            senders.append((await stack.enter_async_context(head))[0])
            await stack.enter_async_context(raw_request(served, f"GET /v2/app/blobs/{digest}", login))
        assert await app.serves(await app.push(os.urandom(MB)))
        assert not senders[-1].at_eof()
        for reader in senders:
            with suppress(ConnectionError):
                assert await asyncio.wait_for(reader.read(), 20) == b""
        await eventually(lambda: has_pending(served.operator, 30 * MB))


async def test_a_blob_is_only_in_the_repositories_that_it_was_put_in(app):
    other, digest = app.at("ci/other"), await app.upload(b"layer")
    assert (await other.get(f"blobs/{digest}")).kind == (404, "BLOB_UNKNOWN")
    assert not await other.has_blob(digest)
    image = Image.of(b"layer")
    await other.upload(image.config)
    assert (await other.put_manifest(image)).kind == (400, "MANIFEST_BLOB_UNKNOWN")
    (await other.request("POST", "blobs/uploads/", mount=digest, **{"from": "ci/app"})).expect(201)
    (await other.put_manifest(image)).expect(201)
    assert await other.serves(image)


async def test_a_mount_that_cannot_be_done_becomes_an_upload(app, directory):
    directory.down = True
    digest = await app.upload(b"layer")
    for query in (
        {"mount": digest, "from": "ci/lacks-it"},
        {"mount": digest, "from": "nobody/app"},
        {"mount": digest, "from": "Not A Name"},
        {"mount": digest_of(b"absent")},
        {"mount": "md5:1"},
        {"mount": digest, "from": "bob.example.com/app"},
    ):
        assert (await app.at("ci/other").request("POST", "blobs/uploads/", **query)).status == 202
    assert (await app.at("ci/other").request("POST", "blobs/uploads/", mount=digest)).status == 201


async def test_deleting_a_blob_hides_it_here_at_once_and_leaves_the_bytes_to_gc(hold, ci, app):
    image, other = await app.push(b"layer"), app.at("ci/other")
    for digest in (*image.blobs, image.digest):
        assert await app.delete(f"blobs/{digest}") == (405, "UNSUPPORTED")
    loose = await app.upload(b"loose")
    await other.upload(b"loose")
    assert await app.delete(f"blobs/{loose}") == 202
    assert (await app.has_blob(loose), await other.has_blob(loose)) == (False, True)
    assert await app.delete(f"blobs/{loose}") == (404, "BLOB_UNKNOWN")
    assert await other.delete(f"blobs/{loose}") == 202
    assert (await ci.quota())["pending"] == 0
    assert loose in await hold.stored()
    await hold.gc()
    assert (await hold.stored()).keys() == {*image.blobs, image.digest}


async def test_a_collected_blob_does_not_return_with_another_users_upload(hold, app):
    digest = await app.upload(b"loose")
    await hold.gc()
    await (await hold.member()).push(b"loose")
    assert not await app.has_blob(digest)
    await hold.app.repository_writer.prune()
    assert await hold.app.db.value("SELECT COUNT(*) FROM repository_blobs") == 0


async def test_the_owners_check_keeps_a_blob_from_gc(hold, app, clock):
    digest = await app.upload(b"layer")
    clock.advance(50 * MINUTE)
    assert await app.has_blob(digest)
    clock.advance(50 * MINUTE)
    await hold.gc(graceSeconds=3600)
    assert digest in await hold.stored()


async def test_open_uploads_are_limited_and_abandoned_ones_make_way(hold, app, clock):
    await hold.restart(uploads={"max_open": 2})
    image = await app.push(b"layer")
    first, second = await app.start(), await app.start()
    (await app.put_manifest(image, "v2")).expect(201)
    assert (await app.request("POST", "blobs/uploads/")).kind == (429, "TOOMANYREQUESTS")
    clock.advance(11 * MINUTE)
    (await app.request("PATCH", second, b"a")).expect(202)
    await app.push(b"another")
    assert ((await app.get(first)).status, (await app.get(second)).status) == (404, 204)


async def test_an_upload_has_a_limited_number_of_chunks(app, monkeypatch):
    monkeypatch.setattr("hold.images.uploads.sessions.MAX_PART_NUMBER", 2)
    location = await app.start()
    for _ in range(2):
        (await app.request("PATCH", location, b"a")).expect(202)
    assert (await app.request("PATCH", location, b"a")).kind == (413, "SIZE_INVALID")
    (await app.request("PUT", location, digest=digest_of(b"aa"))).expect(201)


async def test_gc_collects_sha512_blobs_and_keeps_those_in_use(storage, hold, ci, app):
    config, layer, loose = [await app.upload(data, "sha512") for data in (b"{}", b"layer", b"loose")]
    parts = {"config": {"digest": config, "size": 2}, "layers": [{"digest": layer, "size": 5}]}
    manifest = Json.of({"schemaVersion": 2, **parts}, "sha512")
    (await app.put_manifest(manifest)).expect(201)
    assert (await hold.stored()).keys() == {config, layer, loose, manifest.digest}
    await hold.gc()
    assert ((await hold.stored()).keys(), await ci.used()) == ({config, layer, manifest.digest}, 5)
    assert await ci.download(layer) == b"layer"
    uri = f"at://{ci.did}/io.atcr.manifest/{manifest.digest.removeprefix('sha512:')}"
    assert (await ci.call("deleteLayerRecords", manifest=uri))["freed"] == 5
    await hold.gc()
    assert await hold.stored() == {}


@pytest.mark.parametrize("step", ["assemble_appended", "publish"])
@on_sqlite
async def test_the_closing_request_can_be_repeated_after_an_outage(storage, hold, app, monkeypatch, step):
    async def fail(*_, **__):
        raise storage_fault("it is down")

    data, location = os.urandom(2 * MB), await app.start()
    with monkeypatch.context() as outage:
        outage.setattr(hold.app.store, step, fail)
        assert (await app.request("PUT", location, data, digest=digest_of(data))).kind == (503, "UNAVAILABLE")
    (await app.request("PUT", location, data, digest=digest_of(data))).expect(201)
    assert (await app.get(f"blobs/{digest_of(data)}")).body == data


async def test_only_a_blobs_newest_links_are_kept(app, clock, monkeypatch):
    monkeypatch.setattr("hold.records.ledger.repository_blobs.MOST_LINKS", 2)
    layer = digest_of((await app.push(b"layer")).layers[0])
    for name in "abc":
        clock.advance(MINUTE)
        (await app.at(f"ci/{name}").request("POST", "blobs/uploads/", mount=layer)).expect(201)
    assert [await app.at(f"ci/{name}").has_blob(layer) for name in ("app", *"abc")] == [
        True,
        False,
        True,
        True,
    ]
