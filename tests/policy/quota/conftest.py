import pytest


@pytest.fixture
def limited(start_hold):
    """Starts a hold whose default tier, `small`, has 1000 bytes."""

    async def start(settings=None, **quota):
        tiers = {"small": {"quota": 1000}, "large": {"quota": 5000}, **quota.pop("tiers", {})}
        quota = {"tiers": tiers, "defaults": {"new_crew_tier": "small"}, **quota}
        return await start_hold(quota=quota, gc={"enabled": False}, **settings or {})

    return start
