"""Who uses what of a pool, and telling a member that the pool is what limits them."""

import pytest

from hold.server.console.visit import PAGE_SIZE
from tests.server.console.conftest import on_both_engines
from tests.server.console.surfer import sign_in
from tests.support.quota import push_bytes

KB = 1024


async def team(hold, *members, **fields):
    await hold.operator.call("putPool", name="team", members=[each.did for each in members], **fields)


async def notice(member):
    """The tone and the text of what the member's page says about the pool."""
    page = await (await sign_in(member)).get("/account")
    boxes = page.find("section", id="pool-limit-1")
    return (boxes[0]["class"], page.notes["pool-limit-1"]) if boxes else None


@on_both_engines
async def test_a_pools_page_and_its_method_give_each_members_share(hold, captain):
    small, large, idle, outsider = [await hold.member() for _ in range(4)]
    await small.push(b"s" * 4 * KB, b"1" * KB)
    await small.push(b"1" * KB, repository="again")
    await large.push(b"s" * 4 * KB, b"2" * 3 * KB)
    await outsider.push(b"2" * 3 * KB)
    await team(hold, small, large, idle, limit=20 * KB)

    page = await captain.get("/admin/pools/pool", name="team")
    assert [row.partition(" ")[2] for row in page.rows[:3]] == [
        "7.0 KB 3.0 KB 88% Take out",
        "5.0 KB 1.0 KB 62% Take out",
        "0 B 0 B 0% Take out",
    ]
    assert "4.0 KB is in layers that several members have" in page.text
    assert (await small.call("getPool", name="team"))["shares"] == [
        {"userDid": large.did, "used": 7 * KB, "exclusiveSize": 3 * KB},
        {"userDid": small.did, "used": 5 * KB, "exclusiveSize": KB},
        {"userDid": idle.did, "used": 0, "exclusiveSize": 0},
    ]


async def test_a_large_pool_is_paged_by_usage_and_searched(hold, captain):
    members = [await hold.member() for _ in range(PAGE_SIZE + 2)]
    last = max(members, key=lambda each: each.did)
    await push_bytes(last, KB)
    await team(hold, *members)

    def shown(page):
        return [form.value("did") for form in page.forms if form.value("do") == "remove-member"]

    first = await captain.get("/admin/pools/pool", name="team")
    second = await captain.get(first.find("a", rel="next")[0]["href"])
    assert shown(first) + shown(second) == [last.did, *sorted(each.did for each in members)[:-1]]
    assert shown(await captain.get("/admin/pools/pool", name="team", q=last.did[-12:])) == [last.did]


async def test_a_member_is_told_once_the_pool_leaves_less_than_their_own_limit(hold):
    member, colleague = await hold.member(), await hold.member(tier="large")
    await team(hold, member, colleague, limit=20 * KB)
    await push_bytes(member, KB)
    assert await notice(member) is None

    await push_bytes(colleague, 11 * KB)
    tone, text = await notice(member)
    assert tone == "notice" and "The pool “team” is what limits you: only 8.0 KB more can be pushed." in text
    assert "used 12.0 KB of 20.0 KB" in text and "ask an admin" in text

    await push_bytes(colleague, 5 * KB)
    assert (await notice(member))[0] == "notice warn"
    await push_bytes(colleague, 3 * KB)
    tone, text = await notice(member)
    assert tone == "notice bad" and "The pool “team” is full" in text and "refused" in text

    await team(hold, member, colleague, mode="soft")
    assert await notice(member) is None


async def test_a_member_with_no_limit_of_their_own_is_not_told_that_they_have_none(hold):
    member = await hold.member()
    await hold.operator.call(
        "putOverride", userDid=member.did, resource="storage", rule="set", unlimited=True
    )
    await team(hold, member, limit=20 * KB)
    assert "only 20.0 KB more can be pushed" in (await notice(member))[1]
    assert "0 B used, with no limit of your own" in (await (await sign_in(member)).get("/account")).text


async def test_a_full_pool_is_named_beside_a_full_limit_of_the_members_own(hold):
    member = await hold.member()
    await team(hold, member, limit=10 * KB)
    await push_bytes(member, 10 * KB)
    assert "The pool “team” is full" in (await notice(member))[1]


async def test_a_pool_in_grace_says_how_far_pushes_go_on(start_hold):
    hold = await start_hold(quota={"grace_percent": 50, "grace_period": "7d"})
    member = await hold.member(tier="large")
    await team(hold, member, limit=10 * KB)
    await push_bytes(member, 11 * KB)
    tone, text = await notice(member)
    assert tone == "notice warn" and "Pushes go on up to 15.0 KB, until" in text and "refused" not in text


@pytest.mark.parametrize("resource", ["repositories", "manifests"])
async def test_a_pool_that_has_all_it_may_count_says_so(hold, resource):
    member = await hold.member()
    await team(hold, member, **{resource: 1})
    assert await notice(member) is None
    await push_bytes(member, KB)
    assert f"The pool “team” has reached its limit on {resource}: 1 of 1." in (await notice(member))[1]
