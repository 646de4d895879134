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


@pytest.mark.parametrize("when", ["reloaded", "restarted", "restarted while a member"])
async def test_a_restriction_outlasts_the_renaming_of_its_tier(start_hold, quota_file, when):
    policy = "tiers: {%s: 100, usual: 1000}\ndefaults: {new_crew_tier: usual}\n"
    quota_file.write_text(policy % "tiny")
    hold = await start_hold(quota={"file": str(quota_file)}, registration={"allow_all_crew": True})
    user = await hold.member(hold.stranger(), tier="tiny")
    if when != "restarted while a member":
        await user.call("deleteUserData")
    quota_file.write_text(policy % "probation")
    await (hold.operator.call("reloadQuotas") if when == "reloaded" else hold.restart())

    for _ in range(2):
        await user.call("requestCrew")
        assert (await user.quota())["limit"] == 100
        await user.call("deleteUserData")
        await hold.restart()
    await hold.member(user, tier="")
    assert (await user.quota())["limit"] == 1000


async def test_a_file_that_has_lost_its_defaults_is_not_reloaded(start_hold, quota_file):
    hold = await start_hold(quota={"file": str(quota_file)})
    user = await hold.member()
    quota_file.write_text("tiers: {small: 1000, large: 5000}\n")

    refused = await hold.operator.refused("reloadQuotas")

    assert (refused.error, "defaults.new_crew_tier" in refused.message) == ("InvalidPolicy", True)
    assert (await user.quota())["limit"] == 1000
