"""What Docker prints when the hold says no."""

import json
import re

import pytest

from hold.base.units import format_size
from tests.server.registry.peers.accounts import Account
from tests.server.registry.peers.samples import Sample, push_and_forget
from tests.support.quota import MIB, override


async def test_a_wrong_password_is_refused(ci, docker):
    refusal = await docker.refused("login", ci.host, "-u", "me", "--password-stdin", stdin=ci.token[:-4])

    assert "unauthorized" in refusal
    assert "access token" in refusal
    assert not (docker.home / "config.json").exists()


async def test_a_pull_from_a_private_hold_needs_a_login(ci, docker, sample):
    name = f"{ci.repository}:v1"
    await docker.login(ci.host, ci.token)
    await push_and_forget(docker, sample, name)
    await docker("logout", ci.host)

    refusal = await docker.refused("pull", name)

    assert "docker login" in refusal and "hold access-token create" in refusal
    await docker.login(ci.host, ci.token)
    await docker("pull", name)


async def test_a_token_that_may_only_read_cannot_push(hold, docker, sample):
    reader = await Account.named(hold, "reader", access="read")
    name = f"{reader.repository}:v1"
    await docker.login(reader.host, reader.token)
    await docker("load", "--input", sample.docker_archive(name))

    refusal = await docker.refused("push", name)

    assert re.search("denied|unauthorized", refusal)
    assert await reader.caller.used() == 0


@pytest.mark.parametrize("size", [2 * MIB, 40 * MIB], ids=["just-over", "in-mid-stream"])
async def test_a_push_over_quota_names_the_limit_the_usage_and_what_to_do(hold, ci, docker, tmp_path, size):
    await override(hold, ci.caller, 3 * MIB)
    await ci.caller.push(bytes(3 * MIB // 2))
    name = f"{ci.repository}:big"
    await docker.login(ci.host, ci.token)
    await docker("load", "--input", Sample(tmp_path, sizes=[size]).docker_archive(name))

    pushed = await docker.run("push", name)

    assert pushed.status != 0
    assert pushed.stderr.startswith("denied: ")
    assert format_size(3 * MIB) in pushed.stderr
    assert format_size(3 * MIB // 2) in pushed.stderr
    assert re.search("delete|remove", pushed.stderr, re.IGNORECASE)
    assert "Retrying" not in pushed.stdout
    assert await ci.caller.used() == 3 * MIB // 2
    assert json.loads(await ci.get("tags/list"))["tags"] == []


async def test_each_pull_counts_once_until_the_limit_refuses_one(start_process, docker, skopeo, tmp_path):
    hold = await start_process(pulls={"policy": "reject", "authenticated": 2})
    ci = await Account.named(hold, "ci")
    await skopeo.login(ci.host, ci.token)
    samples = {"one": Sample(tmp_path), "index": Sample(tmp_path, architectures=("arm64", "amd64"))}
    for tag, sample in (samples | {"third": Sample(tmp_path)}).items():
        await skopeo.copy(sample.source, f"docker://{ci.repository}:{tag}")
    await docker.login(ci.host, ci.token)

    for count, tag in enumerate(samples, start=1):
        await docker("pull", "--platform=linux/amd64", f"{ci.repository}:{tag}")
        assert (await ci.caller.call("getPullStatus"))["used"] == count
    refusal = await docker.refused("pull", f"{ci.repository}:third")

    assert "toomanyrequests: " in refusal
    assert re.search(r"\b2 pulls\b", refusal)
    assert re.search("try again", refusal, re.IGNORECASE)
