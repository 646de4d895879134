from hold.base.clock import SECOND
from hold.ops.doctor import diagnose
from hold.protocol.repo.syntax import hashed_key
from tests.support.harness import eventually
from tests.support.relay import CAPTAIN
from tests.support.xrpc import decode_frame


def lists(relay, hold):
    """Whether an AppView behind the relay has the two records that it needs to list the hold."""
    owner = hold.operator.did
    crew = relay.records.get(f"io.atcr.hold.crew/{hashed_key(owner)}", {})
    return relay.records.get(CAPTAIN, {}).get("owner") == crew.get("member") == owner


async def in_time(clock, condition, step=10 * SECOND):
    """Like `eventually`, while the clock runs."""
    await eventually(lambda: clock.advance(step) or condition())


async def caught_up(relay, hold):
    async def has_read_all():
        return relay.host and relay.host.seq == await hold.latest_seq()

    await eventually(has_read_all)


async def checked(relay, times, step=10 * SECOND):
    """Let time pass until the relay has been asked for its status that many more times."""
    wanted = relay.calls.count("getHostStatus") + times
    await in_time(relay.clock, lambda: relay.calls.count("getHostStatus") >= wanted, step)


async def announcements(hold):
    frames = await hold.app.db.column("SELECT frame FROM repo_events")
    ops = [op for frame in frames for op in decode_frame(frame)[1].get("ops", ())]
    return sum((op["action"], op["path"]) == ("update", CAPTAIN) for op in ops)


async def doctors_lines(hold, name):
    """Each line's status, and its message with its fix."""
    found = await diagnose(hold.settings, hold.clock)
    return [(each.status, f"{each.message}. {each.fix}") for each in found if each.name == name]
