"""A relay learns the captain record and the owner's crew record from ops, and is asked back when it has gone."""

import shutil
from contextlib import AsyncExitStack

import pytest

from hold.base.clock import MINUTE, SECOND
from hold.records.relays.announcer import BURST, INTERVAL
from tests.ops.helpers import faults
from tests.records.relays.helpers import announcements, caught_up, checked, in_time, lists
from tests.support.engines import on_postgres, on_sqlite
from tests.support.harness import Harness, eventually, merged
from tests.support.needs import ROOT, free_port
from tests.support.relay import CAPTAIN, Relay
from tests.support.xrpc import decode_frame, signer, values


async def test_a_first_crawl_shows_the_captain_and_the_owners_crew_record(start_hold, relay, reference):
    hold = await start_hold()
    [captain], [crew] = await values(hold, "captain"), await values(hold, "crew")
    await hold.restart(server={"relays": [relay.url]})
    await eventually(lambda: lists(relay, hold))
    await hold.member()
    await caught_up(relay, hold)

    assert (relay.cursors, relay.dropped, relay.warnings) == ([None], [], [])
    seen = [record for record in relay.records.values() if "announcedAt" in record]
    await reference.verify_frames(relay.frames, hold.did, signer(hold))
    await reference.verify_lexicons(ROOT / "lexicons", seen)
    assert seen == [record | {"announcedAt": seen[0]["announcedAt"]} for record in (captain, crew)]
    assert await faults(hold) == []


@on_sqlite
async def test_a_relay_that_comes_late_and_does_not_name_itself_sees_them_too(start_hold, clock):
    async with Relay(clock, user_agent="", has_status=False) as relay:
        relay.may_dial.clear()
        hold = await start_hold(server={"relays": [relay.url]})
        await eventually(lambda: announcements(hold))
        await in_time(clock, lambda: relay.crawls >= 2, step=SECOND)
        clock.advance(30 * SECOND)
        relay.may_dial.set()
        await eventually(lambda: lists(relay, hold))


@on_sqlite
async def test_a_relay_that_someone_else_asked_sees_them_too(start_hold, relay):
    hold = await start_hold()
    url = f"{relay.url}/xrpc/com.atproto.sync.requestCrawl"
    await hold.http.post(url, json={"hostname": hold.settings.server.authority}, raise_for_status=True)
    await eventually(lambda: lists(relay, hold))


@on_sqlite
@pytest.mark.parametrize("has_status", [True, False])
async def test_a_relay_that_gave_up_is_asked_back_and_sees_them_again(start_hold, clock, has_status):
    async with Relay(clock, has_status=has_status) as relay:
        hold = await start_hold(server={"relays": [relay.url]})
        await eventually(lambda: lists(relay, hold))
        await caught_up(relay, hold)
        await relay.lose_host()
        await in_time(clock, lambda: relay.host.status == "offline")
        member = await hold.member()
        relay.records.clear()
        relay.can_reach = True

        await in_time(clock, lambda: lists(relay, hold))
    assert member.did in [record.get("member") for record in relay.records.values()]
    assert (relay.dropped, relay.warnings) == ([], [])


@on_sqlite
async def test_a_relay_that_says_active_but_reads_nothing_is_asked_back(hold, relay):
    await eventually(lambda: lists(relay, hold))
    await relay.stop_following()
    await hold.member()
    await in_time(hold.clock, lambda: relay.is_connected)
    await caught_up(relay, hold)


@on_sqlite
async def test_a_relay_that_could_not_resolve_the_did_gets_ever_rarer_repeats(start_hold, relay, clock):
    relay.can_resolve, start = False, clock.now()
    hold = await start_hold(server={"relays": [relay.url]})
    await eventually(lambda: relay.dropped)
    await checked(relay, 40, step=MINUTE)
    doublings = ((clock.now() - start) // MINUTE).bit_length()
    assert 3 < await announcements(hold) <= 3 + doublings and not relay.records

    relay.can_resolve = True
    await hold.member()
    await in_time(clock, lambda: lists(relay, hold))


@on_sqlite
@pytest.mark.parametrize("kind", ["subscribed", "without status", "never subscribing", "banning"])
async def test_time_alone_adds_nothing_to_the_repo(start_hold, clock, kind):
    async with Relay(clock, has_status=kind in ("subscribed", "banning")) as relay:
        if kind == "never subscribing":
            relay.may_dial.clear()
        hold = await start_hold(server={"relays": [relay.url]})
        await eventually(lambda: announcements(hold) if kind == "never subscribing" else lists(relay, hold))
        await checked(relay, 2)
        if kind == "banning":
            await relay.stop_following()
            relay.host.status = "banned"
        head, crawls = await hold.head(), relay.crawls
        await checked(relay, 30, step=5 * MINUTE)
        assert await hold.head() == head
        assert (relay.crawls == crawls) == (kind in ("subscribed", "banning"))


@on_sqlite
async def test_other_subscribers_add_nothing_while_the_relay_is_subscribed(hold, relay):
    await eventually(lambda: lists(relay, hold))
    await checked(relay, 3)
    head = await hold.head()
    async with hold.subscribe(), hold.subscribe(0):
        await checked(relay, 2)
    assert await hold.head() == head


@on_postgres
async def test_replicas_share_one_budget_and_a_late_relay_still_gets_its_turn(
    config, clock, directory, relay
):
    public = {
        "public_url": f"http://localhost:{config['server']['addr'].partition(':')[2]}",
        "relays": [relay.url],
    }
    relay.may_dial.clear()
    async with AsyncExitStack() as stack:
        replicas = []
        for address in (config["server"]["addr"], f"127.0.0.1:{free_port()}"):
            replica = Harness(merged(config, {"server": public | {"addr": address}}), clock, directory)
            stack.push_async_callback(replica.stop)
            replicas.append(await replica.start())
        hold, db = replicas[0], replicas[0].app.db
        sizes = "SELECT (SELECT COUNT(*) FROM repo_records), (SELECT COUNT(*) FROM repo_nodes)"
        before = tuple((await db.all(sizes))[0])

        async def both_wait_for_the_budget():
            for replica in replicas:
                async with replica.subscribe():
                    pass
            return clock.wake_times.count(clock.now() + INTERVAL) >= waiting + 2

        waiting = clock.wake_times.count(clock.now() + INTERVAL)
        await eventually(both_wait_for_the_budget)
        relay.may_dial.set()
        await eventually(lambda: relay.is_connected)
        assert (await announcements(hold), relay.records) == (BURST, {})

        clock.advance(INTERVAL)
        await eventually(lambda: lists(relay, hold))
        assert await announcements(hold) == BURST + 1
        await checked(relay, 60, step=INTERVAL)
        # Each replica may have had one waiting, or a repeat under way, and makes one when the relay takes a commit.
        assert await announcements(hold) <= BURST + 3 * len(replicas)
        assert tuple((await db.all(sizes))[0]) == before


@on_sqlite
async def test_a_new_hold_at_the_same_address_goes_on_past_the_relays_cursor(hold, relay):
    for _ in range(10):
        await hold.member()
    await caught_up(relay, hold)
    former, cursor = relay.records[CAPTAIN]["owner"], relay.host.seq
    await hold.stop()
    shutil.rmtree(hold.settings.data_dir)
    hold.clock.advance(SECOND)

    await hold.start(server={"relays": []})  # So the hold cannot learn the cursor from the relay.
    await in_time(hold.clock, lambda: lists(relay, hold))
    assert hold.operator.did != former and relay.cursors[-1] == cursor


@on_sqlite
async def test_a_database_from_a_snapshot_moves_past_the_relays_cursor(hold, relay, tmp_path):
    data_dir = hold.settings.data_dir
    await eventually(lambda: lists(relay, hold))
    await hold.stop()
    shutil.copytree(data_dir, tmp_path / "snapshot")
    await hold.start()
    for _ in range(10):
        await hold.member()
    await in_time(hold.clock, lambda: len(relay.records) == 12)
    await hold.stop()
    shutil.rmtree(data_dir)
    shutil.copytree(tmp_path / "snapshot", data_dir)
    relay.records.clear()

    await hold.start()
    await hold.operator.call("adoptStorage")
    await in_time(hold.clock, lambda: lists(relay, hold))
    actions = [entry["action"] for entry in (await hold.operator.call("listAuditLog"))["entries"]]
    assert (actions.count("firehose.restarted"), relay.warnings, await faults(hold)) == (1, [], [])


@on_sqlite
async def test_the_announcement_at_a_start_does_not_hide_that_an_event_was_lost(hold, relay, tmp_path):
    data_dir = hold.settings.data_dir
    await eventually(lambda: lists(relay, hold))
    await hold.stop()
    shutil.copytree(data_dir, tmp_path / "snapshot")
    await relay.stop_following()
    await hold.start(server={"relays": []})
    await hold.member()
    relay.host.seq = await hold.latest_seq()
    await hold.stop()
    shutil.rmtree(data_dir)
    shutil.copytree(tmp_path / "snapshot", data_dir)
    relay.records.clear()

    await hold.start(server={"relays": [relay.url]})
    await hold.operator.call("adoptStorage")
    await in_time(hold.clock, lambda: lists(relay, hold))
    assert "#sync" in [decode_frame(frame)[0]["t"] for frame in relay.frames]
