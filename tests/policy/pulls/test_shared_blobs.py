"""An image costs one pull, whatever other users do with its blobs and whichever owner the puller names."""

import json
import os

import pytest

from tests.policy.metering.helpers import usage
from tests.policy.pulls.helpers import pull


@pytest.fixture
async def hold(limited):
    return await limited(anonymous=1000)


def image_config():
    return json.dumps({"architecture": "amd64", "rootfs": {"diff_ids": [os.urandom(8).hex()]}}).encode()


async def cost(hold, image, named):
    before = (await hold.anonymous.call("getPullStatus"))["used"]
    for data in image.blobs.values():
        assert (await pull(hold.anonymous, blob=data, did=named.did)).status == 200
    return (await hold.anonymous.call("getPullStatus"))["used"] - before


@pytest.mark.parametrize("first", ["the other user", "the owner"])
async def test_an_image_costs_one_pull(hold, first):
    owner, other = await hold.member(), await hold.member()
    layers, config = [b"{}", *(os.urandom(50) for _ in range(4))], image_config()
    if first == "the owner":
        await owner.push(*layers, config=config)
    await other.push(config)
    for layer in layers:
        await other.push(config=layer)
    image = await owner.push(*layers, config=config)

    for named in (owner, hold.stranger()):
        assert await cost(hold, image, named) == 1
    assert "ratelimit-limit" in (await pull(hold.anonymous, blob=config, did=other.did)).headers


async def test_bytes_are_metered_for_an_owner_of_the_blob_when_another_did_is_named(hold):
    owner = await hold.member()
    image = await owner.push(os.urandom(100), config=os.urandom(20))
    assert await cost(hold, image, hold.stranger()) == 1
    assert await usage(owner) == {"app": (0, 120)}
