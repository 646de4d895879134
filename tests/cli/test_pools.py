"""What `hold pool` and `hold quota` say about a pool."""

from tests.support.quota import push_bytes

KB = 1024


async def test_the_commands_show_shares_and_that_the_pool_is_the_limit(start_process):
    hold = await start_process()
    one, two = await hold.member(), await hold.member()
    await one.push(b"s" * 4 * KB, b"1" * KB)
    await two.push(b"s" * 4 * KB)
    await hold.command("pool", "create", "team", "--limit", "8192", "--add", one.did, "--add", two.did)

    shown = " ".join((await hold.command("pool", "show", "team")).stdout.split())
    assert f"{one.did} 5.0 KB 1.0 KB 100% {two.did} 4.0 KB 0 B 80%" in shown
    assert "4.0 KB is in layers that several members have" in shown

    quota = (await hold.command("quota", "--user", one.did)).stdout
    assert "Only 3.0 KB more can be pushed: the pool team" in quota and "ask an admin" in quota
    await push_bytes(two, 3 * KB)
    quota = (await hold.command("quota", "--user", one.did)).stdout
    assert "The pool team is full: it has used 8.0 KB of 8.0 KB" in quota
