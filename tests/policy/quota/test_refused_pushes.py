"""What `hold push` says, and leaves behind, when a limit refuses it."""

import asyncio

import pytest

from hold.client import HoldClient, KeyTokens, XrpcError
from hold.client.oci.push import push_image
from hold.client.oci.reference import parse_reference
from hold.client.oci.source import open_image
from tests.support.alerts import alerted, audited, listening
from tests.support.images import Layout, noise
from tests.support.quota import override, push_bytes
from tests.support.terminal import Shell


@pytest.fixture
async def hold(limited):
    return await limited()


@pytest.fixture
async def member(hold, tmp_path):
    member = await hold.member()
    (tmp_path / "member.key").write_bytes(member.key.dump())
    shell = Shell(HOLD_KEY=tmp_path / "member.key", HOLD_PUBLIC_URL=hold.settings.server.url, COLUMNS=200)
    member.run = lambda *arguments, **options: asyncio.to_thread(shell.run, *arguments, **options)
    return member


@pytest.fixture
def two_platforms(tmp_path):
    """300 bytes each."""
    layout = Layout(tmp_path / "layout")
    layout.list(
        layout.index([layout.image([layout.blob(noise(name, 300))], name) for name in ("amd64", "arm64")])
    )
    return layout.path


@pytest.mark.parametrize(
    ("resource", "limit"), [("repository_storage", 500), ("manifests", 2), ("repositories", 0)]
)
async def test_a_push_of_two_platforms_past_a_limit_leaves_nothing(
    hold, member, two_platforms, resource, limit
):
    await override(hold, member, limit, resource=resource)
    refused = await member.run("push", two_platforms, "app:v1", status=1)
    assert resource in refused.stderr
    assert (await member.used(), await hold.records("manifest"), await hold.stored()) == (0, [], {})


async def test_a_push_that_is_refused_halfway_takes_back_what_it_recorded(hold, member, two_platforms):
    earlier = await push_bytes(member, 10)

    class Overtaken(HoldClient):
        async def notify_push(self, *arguments, **options):
            answer = await super().notify_push(*arguments, **options)
            await override(hold, member, 500, resource="repository_storage")
            return answer

    async with Overtaken(hold.url, KeyTokens(member.key)) as client:
        with (
            open_image(two_platforms) as image,
            pytest.raises(XrpcError, match="repository_storage"),
        ):
            await push_image(client, image, parse_reference("app:v1"))
    assert [record["value"]["manifest"] for record in await hold.records("manifest")] == [
        member.uri(earlier.digest)
    ]


async def test_a_push_past_a_pools_limit_names_the_pool_and_is_audited_and_alerted(
    hold, hooks, member, two_platforms
):
    await listening(hold, hooks, member)
    colleague = await hold.member()
    await hold.operator.call("putPool", name="team", limit=900, members=[member.did, colleague.did])
    await push_bytes(colleague, 500)

    assert (await member.quota())["available"] == 400
    assert "Only 400 B more can be pushed: the pool team" in (await member.run("quota")).stdout
    assert not (await member.call("checkQuota", userDid=member.did, additional=600))["allowed"]
    assert await audited(hold, "quota.refused") == [], "asking is not pushing"

    refused = await member.run("push", two_platforms, "app:v1", status=1)
    assert "pool 'team'" in refused.stderr and "900" in refused.stderr
    assert [entry["detail"]["pool"] for entry in await audited(hold, "quota.refused")] == ["team"]
    assert await alerted(hold, "quota.refused") == [member.did, "operator"]
