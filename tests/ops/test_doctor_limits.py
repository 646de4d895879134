"""What `hold doctor` and the client say of missing rights, and of a proxy that limits requests."""

import os

import pytest

from hold.client import Blob, HoldClient, KeyTokens, XrpcError
from tests.ops.test_doctor import diagnoses, failures
from tests.support.engines import on_sqlite
from tests.support.needs import free_port
from tests.support.programs import serving
from tests.support.reverse_proxies import NGINX_CONFIG
from tests.support.s3_providers import at

pytestmark = on_sqlite


@at("amazon")
async def test_keys_that_cannot_list_multipart_uploads(rented, start_hold):
    hold = await start_hold(storage=rented.settings)
    rented.proxy.fail(403, "AccessDenied", "ListMultipartUploads")
    [(name, text)] = (await failures(hold)).items()
    assert name == "storage uploads" and "s3:ListBucketMultipartUploads" in text
    await hold.stop()


def nginx(home, port, hold, limit):
    site = f"server {{ listen 127.0.0.1:{port}; {limit} location / {{ proxy_pass {hold.url}; }} }}"
    (home / "nginx.conf").write_text(NGINX_CONFIG.format(recipe=site))
    return serving("nginx", home, port, "-p", home, "-c", home / "nginx.conf", "-e", "stderr")


@pytest.mark.parametrize(("limit", "status"), [(None, "failed"), ("100m", "warning"), ("0", "ok")])
async def test_an_nginx_that_limits_requests(start_hold, tmp_path, limit, status):
    port = free_port()
    hold = await start_hold(server={"public_url": f"http://127.0.0.1:{port}"})
    with nginx(tmp_path, port, hold, f"client_max_body_size {limit};" if limit else ""):
        [line] = [each for each in await diagnoses(hold) if each.name == "request size"]
    assert line.status == status
    assert status == "ok" or "client_max_body_size 0" in line.fix


async def test_the_client_points_at_the_proxy(start_process, tmp_path):
    port = free_port()
    hold = await start_process(server={"public_url": f"http://127.0.0.1:{port}"})
    with nginx(tmp_path, port, hold, ""), pytest.raises(XrpcError, match=r"proxy.*client_max_body_size"):
        async with HoldClient(hold.settings.server.url, KeyTokens(hold.operator.key)) as client:
            await client.upload_blob(Blob.from_bytes(os.urandom(2 * 1024**2)))


async def test_the_trial_request_needs_a_signature(hold):
    async with hold.http.put(f"{hold.url}/uploads/probe", data=b"x") as response:
        assert response.status == 403
