"""A size in a form needs its unit."""

import pytest

from hold.policy.quota.resources import COUNTED_RESOURCES, USER_RESOURCES

ASKING = "Add a unit, such as 100 MB or 100 GB. For bytes, write 100 B."


async def test_a_pools_storage_needs_a_unit_and_its_counts_do_not(hold, captain):
    page = await captain.do("/admin/pools", "create", name="team", storage="100", manifests="100")
    assert (page.status, page.errors) == (400, {"storage": ASKING})
    page = await captain.do(page, "create", storage="100 B")
    assert (await captain.do(page, "save", storage=" +100 ")).errors == {"storage": ASKING}
    for typed, limit in (("0", 0), ("Unlimited", None), ("2k", 2048), ("", None)):
        assert (await captain.do(page, "save", storage=typed)).status == 200
        pool = await hold.operator.call("getPool", name="team")
        assert (pool.get("limit"), pool["manifests"]) == (limit, 100)


@pytest.mark.parametrize(
    ("limit", "shown"), [(1234, "1234 B"), (2**53 - 1, f"{2**53 - 1} B"), (2048, "2 KB")]
)
async def test_a_prefilled_size_is_saved_as_it_was(hold, captain, limit, shown):
    await hold.operator.call("putPool", name="team", limit=limit)
    page = await captain.get("/admin/pools/pool", name="team")
    assert page.form("save").value("storage") == shown
    assert "Saved the pool." in (await captain.do(page, "save")).text
    assert (await hold.operator.call("getPool", name="team"))["limit"] == limit


async def test_an_override_needs_a_unit_for_every_resource_that_is_a_size(hold, captain):
    member = await hold.member()
    for resource in USER_RESOURCES:
        page = await captain.do(
            "/admin/overrides", "set-override", user=member.did, resource=resource, value="100"
        )
        assert page.errors == ({} if resource in COUNTED_RESOURCES else {"value": ASKING}), resource
