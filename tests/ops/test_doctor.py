import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from hold.ops.doctor import diagnose
from hold.protocol.repo.keys import PrivateKey
from hold.settings import Settings
from tests.images.gc.helpers import Bucket
from tests.support.engines import on_sqlite
from tests.support.harness import merged
from tests.support.needs import free_port

pytestmark = on_sqlite


async def diagnoses(hold, **changes):
    return await diagnose(Settings.model_validate(merged(hold.config, changes)), hold.clock)


async def failures(hold, **changes):
    """The message and the fix, by name."""
    found = await diagnoses(hold, **changes)
    return {each.name: f"{each.message} {each.fix}" for each in found if each.status == "failed"}


async def test_a_sound_hold_passes_and_nothing_is_left_in_storage(hold, storage, request):
    bucket = Bucket(hold, request.getfixturevalue("s3_server") if storage else None)
    await (await hold.member()).push(b"layer")
    before = bucket.keys()
    statuses = {each.name: each.status for each in await diagnoses(hold)}
    assert statuses.pop("tls") == "warning" and set(statuses.values()) == {"ok"}
    assert statuses.keys() >= {
        "storage write",
        "storage presign",
        "storage read",
        "storage delete",
        "firehose",
    }
    assert bucket.keys() == before


async def test_before_the_first_start_only_the_public_url_fails_and_no_key_is_made(config, clock):
    settings = Settings.model_validate(config)
    [failure] = [each for each in await diagnose(settings, clock) if each.status == "failed"]
    assert failure.name == "did document" and "hold serve" in failure.fix
    assert [path.name for path in settings.data_dir.iterdir()] == ["blobs"]


async def test_each_local_fault_is_named_with_its_fix(hold, tmp_path):
    (tmp_path / "file").write_text("tiers: [")
    (tmp_path / "other.key").write_bytes(PrivateKey.generate().dump())
    assert "quota.file" in (await failures(hold, quota={"file": str(tmp_path / "file")}))["settings"]
    assert "root_dir" in (await failures(hold, storage={"root_dir": str(tmp_path / "file")}))["storage write"]
    assert "private key" in (await failures(hold, database={"key_path": str(tmp_path / "file")}))["keys"]
    found = await failures(hold, database={"key_path": str(tmp_path / "other.key")})
    assert "database.key_path" in found["database"] and "another signing key" in found["did document"]
    found = await failures(hold, server={"public_url": hold.url})
    assert f"set database.did to {hold.did}" in found["database"] and hold.did in found["did document"]
    url = f"postgresql://hold:secret@127.0.0.1:{free_port()}/hold"
    message = (await failures(hold, database={"url": url}))["database"]
    assert "database.url" in message and "secret" not in message
    hold.settings.operator_key_path.chmod(0o644)
    assert any("chmod 600" in str(each.fix) for each in await diagnoses(hold))


@pytest.mark.parametrize("storage", ["s3"], indirect=True)
async def test_wrong_credentials_and_a_wrong_public_endpoint(hold, storage):
    assert (await failures(hold, storage={"secret_key": "wrong"})).keys() == {"storage write"}
    [(name, text)] = (await failures(hold, storage={"public_endpoint": hold.url})).items()
    assert name == "storage presign" and "storage.public_endpoint" in text


async def test_a_proxy_that_passes_only_the_did_document(start_hold):
    async def document(_):
        return web.json_response(hold.app.identity.document)

    proxy = web.Application()
    proxy.router.add_get("/.well-known/did.json", document)
    async with TestServer(proxy, host="127.0.0.1") as server:
        hold = await start_hold(server={"public_url": f"http://127.0.0.1:{server.port}"})
        found = await failures(hold)
    assert found.keys() == {"firehose", "storage presign"}
    assert "Upgrade" in found["firehose"] and "/blobs" in found["storage presign"]


async def test_a_did_plc_must_name_the_holds_key_and_url(start_hold, directory):
    did = directory.register(PrivateKey.generate())
    hold = await start_hold(database={"did": did})
    assert "another signing key" in (await failures(hold))["did"]
    directory.register(hold.app.key, did=did, pds=directory.url)
    assert f"leads to {directory.url}" in (await failures(hold))["did"]
    directory.register(hold.app.key, did=did, pds=hold.app.url)
    assert await failures(hold) == {}


async def test_a_bucket_with_no_public_address_is_tried_through_the_hold(s3_config, start_hold):
    hidden = {"pass_through": True, "public_endpoint": f"http://127.0.0.1:{free_port()}"}
    hold = await start_hold(storage=s3_config["storage"] | hidden)
    assert await failures(hold) == {}
    assert (await failures(hold, storage={"pass_through": False})).keys() == {"storage presign"}
    await hold.stop()
