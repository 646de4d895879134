"""A port in an HTTPS `server.public_url`."""

import pytest
from structlog.testing import capture_logs

from hold.base.errors import SetupError
from hold.ops.doctor_identity import _mismatch
from hold.ops.doctor_relays import try_relays
from hold.protocol.identity.document import did_document, did_web_of, read_document
from hold.protocol.repo.keys import PrivateKey
from hold.settings import Settings
from hold.settings.server import ServerSettings
from tests.images.gc.helpers import blob, unreported_push
from tests.support.engines import on_sqlite
from tests.support.harness import merged
from tests.support.reference import Rejected

pytestmark = on_sqlite

WITH_PORT = {"public_url": "https://hold.test:8443"}
DID = "did:web:hold.test%3A8443"


async def doctors_line(config, clock):
    """The rest of `hold doctor` would call the public URL."""
    found = await try_relays(Settings.model_validate(config), clock, None)
    [line] = [each for each in found if each.name == "port"]
    return line


async def test_the_default_port_is_dropped(start_hold):
    hold = await start_hold(server={"public_url": "https://hold.test:443/"})
    async with hold.http.get(f"{hold.url}/oauth-client-metadata.json") as response:
        assert (await response.json())["client_id"] == "https://hold.test/oauth-client-metadata.json"
    async with hold.http.get(f"{hold.url}/.well-known/did.json") as response:
        document = await response.json()
    assert document["id"] == "did:web:hold.test"
    assert {service["serviceEndpoint"] for service in document["service"]} == {"https://hold.test"}


async def test_a_record_may_still_name_the_hold_with_the_dropped_port(hold, pds, user):
    image = await unreported_push(user, blob())
    pds.put(user, image, holdEndpoint="http://hold.test:80")
    await hold.restart(server={"public_url": "http://hold.test:80"}, database={"did": hold.did})
    assert (await hold.gc())["reconciled"]["recorded"] == 1
    assert (await hold.stored()).keys() == image.blobs.keys()


def test_doctor_knows_the_document_of_a_hold_that_listens_on_port_80(engine):
    key, url = PrivateKey.generate(), ServerSettings(addr=":80").url
    did = did_web_of(url)
    assert _mismatch(read_document(did, did_document(did, url, key.public)), url, key) is None


async def test_another_port_is_explained_before_the_did_is_fixed(start_hold, config, clock):
    with pytest.raises(SetupError, match=rf"8443.*no PDS issues a token.*port 443.*database\.did to {DID}"):
        await start_hold(server=WITH_PORT)
    line = await doctors_line(merged(config, {"server": WITH_PORT}), clock)
    assert line.status == "failed" and "before the first start" in line.fix
    assert (await start_hold(server={"public_url": "https://hold.test"})).did == "did:web:hold.test"


async def test_a_hold_that_has_such_a_did_starts_with_a_warning(start_hold, clock):
    hold = await start_hold(server=WITH_PORT, database={"did": DID})
    with capture_logs() as logs:
        await hold.restart(database={"did": None})
    assert hold.did == DID and await hold.head()
    assert any("8443" in entry["event"] for entry in logs)
    line = await doctors_line(hold.config, clock)
    assert line.status == "warning" and "server.previous_ids" in line.fix


async def test_the_reference_pds_does_refuse_such_a_did(engine, reference_pds):
    account = await reference_pds.create_account()
    assert await reference_pds.service_token(account, "did:web:hold.test")
    with pytest.raises(Rejected, match="aud"):
        await reference_pds.service_token(account, DID)
