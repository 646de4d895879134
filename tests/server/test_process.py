"""`hold serve` as a real process."""

import asyncio
import hashlib
import json
import os
import re
import shutil
import stat
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import aiohttp
import pytest

from hold.base.digest import digest_of
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.needs import free_port
from tests.support.xrpc import MB, bearer, raw_request, start_upload

pytestmark = on_sqlite


async def test_a_first_start_makes_private_keys_advises_and_logs_json_without_secrets(start_process):
    hold = await start_process(log_level="debug")
    digest = await hold.operator.upload(b"layer")
    url, token = await hold.operator.blob_url(digest), hold.operator.token()
    for address in (url, url + "0", f"{hold.url}/xrpc/io.atcr.hold.exportUserData?token={token}"):
        async with hold.http.get(address, headers=bearer(token)):
            pass
    # The HTTP parser quotes the lines that it refuses.
    for line, headers in [(f"GET {url} x", {}), ("GET /", {"Authorization": f"Bearer {token}\0"})]:
        async with raw_request(hold, line, headers) as (reader, _):
            assert b" 400 " in await reader.readline()
    await hold.stop()

    settings, output = hold.settings, hold.log.read_text()
    for path in (settings.signing_key_path, settings.operator_key_path):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        assert path.read_text().strip() not in output
    advice = re.search(r"\nThis is a new hold: (\S+)\n.*hold push.*the hold's DID\.\n", output, re.DOTALL)
    assert advice[1] == hold.did
    events = [json.loads(line) for line in output.replace(advice[0], "").splitlines()]
    assert {"serving", "stopping"} <= {event["event"] for event in events}
    assert f"/blobs/{digest}" in {event.get("path") for event in events}
    for secret in (*token.split(".")[1:], *parse_qs(urlsplit(url).query)["signature"]):
        assert secret not in output


async def test_sigterm_finishes_an_upload_and_a_second_server_is_refused(start_process):
    hold = await start_process(server={"shutdown_timeout": "30s"})
    second = await hold.command(
        "serve", "--addr", f"127.0.0.1:{free_port()}", "--public-url", hold.settings.server.url
    )
    assert second.returncode != 0
    assert str(hold.settings.data_dir) in second.stderr and "Traceback" not in second.stderr

    user, half = hold.operator, os.urandom(MB)
    upload_id = await start_upload(user)
    url = (await user.call("getPartUploadUrl", uploadId=upload_id, partNumber=1))["url"]

    async def is_receiving():
        return (await user.quota())["pending"]

    async def body():
        yield half
        await eventually(is_receiving)
        hold.process.terminate()
        await eventually(lambda: '"stopping"' in hold.log.read_text())
        await asyncio.sleep(0.2)
        yield half

    async with hold.http.put(url, data=body(), headers={"Content-Length": str(2 * MB)}) as response:
        parts = [{"partNumber": 1, "etag": (await response.json())["etag"]}]
    assert await hold.process.wait() == 0

    await hold.restart()
    await user.call("completeUpload", uploadId=upload_id, digest=digest_of(half * 2), parts=parts)
    assert await user.download(digest_of(half * 2)) == half * 2
    assert hold.log.read_text().count("This is a new hold") == 1


async def test_a_2_gb_blob_goes_up_and_down_in_under_200_mb(start_process, record_property):
    if not Path("/proc/self/status").exists():
        pytest.skip("needs /proc to read the peak memory")
    hold = await start_process()
    user, block, sent, received = hold.operator, os.urandom(MB), hashlib.sha256(), hashlib.sha256()
    patient = aiohttp.ClientTimeout(total=None, sock_read=300)

    async def body():
        for number in range(2048):
            chunk = b"%08d" % number + block[8:]
            sent.update(chunk)
            yield chunk

    try:
        upload_id = await start_upload(user)
        parts = [await user.put_part(upload_id, 1, body())]
        digest = f"sha256:{sent.hexdigest()}"
        done = await user.call("completeUpload", uploadId=upload_id, digest=digest, parts=parts)
        async with hold.http.get(await user.blob_url(digest), timeout=patient, read_bufsize=MB) as response:
            async for chunk in response.content.iter_any():
                received.update(chunk)
    finally:
        shutil.rmtree(hold.settings.blob_dir)

    assert (done["size"], received.digest()) == (2048 * MB, sent.digest())
    peak = (
        int(re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{hold.process.pid}/status").read_text())[1]) * 1024
    )
    record_property("peak_rss", peak)
    assert peak < 200_000_000
