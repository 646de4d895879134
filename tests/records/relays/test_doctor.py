"""What `hold doctor` makes of a relay's answers."""

from hold.base.clock import DAY
from tests.records.relays.helpers import caught_up, checked, doctors_lines, lists
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.needs import free_port
from tests.support.relay import Account, Host, Relay

pytestmark = on_sqlite


async def test_each_answer_is_explained_with_what_to_do(hold, relay):
    await eventually(lambda: lists(relay, hold))
    await checked(relay, 2)
    await relay.stop_following()
    head, name, seq = await hold.head(), relay.host.name, relay.host.seq
    whole = Account(rev=head["rev"])
    for host, account, status, meaning, advice in [
        (Host(name, seq=seq), whole, "ok", "follows this hold.", ""),
        (Host(name, seq=seq - 2), whole, "ok", "2 events behind", ""),
        (Host(name, seq=7), whole, "warning", "none of the events in the log", "asks it again"),
        (None, None, "warning", "never crawled", "asks it again"),
        (Host(name, "offline"), None, "warning", "stopped trying", "asks it again"),
        (Host(name, "idle", seq), whole, "warning", "stopped reading", "asks it again"),
        (Host(name, "idle", seq + DAY), whole, "warning", "this database ends", "moves `seq`"),
        (Host(name, "throttled", seq), whole, "warning", "too many", "higher limit"),
        (Host(name, "banned"), None, "failed", "banned", "relay's operator"),
        (Host(name, "paused"), None, "warning", "'paused'", "relay's operator"),
        (Host(name), None, "warning", "none of its events", "resolve the hold's DID"),
        (Host(name, seq=seq), Account("takendown"), "failed", "takendown", "relay's operator"),
        (Host(name, seq=seq), Account(), "warning", "not accepted", "check the clock"),
    ]:
        relay.host, relay.account = host, account
        [line] = await doctors_lines(hold, "relay")
        assert line[0] == status and all(part in line[1] for part in (relay.url, meaning, advice)), line
    assert await hold.head() == head


async def test_every_relay_has_its_line(start_hold, relay, clock):
    async with Relay(clock, has_status=False) as silent:
        hold = await start_hold(server={"relays": [f"http://127.0.0.1:{free_port()}", silent.url, relay.url]})
        await eventually(lambda: lists(relay, hold))
        await caught_up(relay, hold)
        unreachable, unknown, following = await doctors_lines(hold, "relay")
    assert (unreachable[0], unknown[0], following[0]) == ("warning", "warning", "ok")
    assert "server.relays" in unreachable[1] and "gives no status" in unknown[1]
