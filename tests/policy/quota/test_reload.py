import signal

import pytest

from tests.support.harness import eventually

TIERS = "tiers: {small: %s, large: 5000}\ndefaults: {new_crew_tier: small}\n"


@pytest.fixture
def quota_file(tmp_path):
    path = tmp_path / "quotas.yaml"
    path.write_text(TIERS % 1000)
    return path


@pytest.mark.parametrize("engine", ["sqlite"], indirect=True)
async def test_sighup_reloads_and_a_bad_file_keeps_the_old_policy(start_process, quota_file):
    hold = await start_process(quota={"file": str(quota_file)})
    user = await hold.member()

    quota_file.write_text(TIERS % "'2 KB'")
    hold.process.send_signal(signal.SIGHUP)
    await eventually(lambda: "was reloaded" in hold.log.read_text())
    quota_file.write_text(TIERS % "lots")
    hold.process.send_signal(signal.SIGHUP)
    await eventually(lambda: "was not reloaded" in hold.log.read_text())

    assert (await user.quota())["limit"] == 2048
    assert "tiers.small.quota: 'lots' is not a size" in hold.log.read_text()


async def test_a_tier_that_crew_use_cannot_be_removed(start_hold, quota_file):
    hold = await start_hold(quota={"file": str(quota_file)})
    user = await hold.member(tier="large")
    quota_file.write_text("tiers: {small: 1}\ndefaults: {new_crew_tier: small}\n")

    refused = await hold.operator.refused("reloadQuotas")

    assert refused.error == "TierInUse"
    assert f"{user.did} (large)" in refused.message
    assert (await user.quota())["limit"] == 5000
    await hold.member(user, tier="")
    assert (await hold.operator.call("reloadQuotas"))["tiers"] == ["small"]
    assert (await user.quota())["limit"] == 1
