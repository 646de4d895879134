from hold.base.clock import DAY
from hold.base.digest import digest_of
from tests.policy.alerts.helpers import subscribe
from tests.policy.billing.helpers import funded, spend
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB, push_bytes


def paths_of(hooks, kind):
    return {hook.path for hook in hooks.received if hook.json["type"] == kind}


@on_sqlite
async def test_a_lapse_tells_the_user_and_that_they_are_now_near_their_limit(manual, hooks):
    user = await funded(manual, 100)
    await subscribe(user, hooks)
    await spend(user, "boost")
    await push_bytes(user, 2 * MIB)
    assert len(hooks.received) == 1
    manual.clock.advance(7 * DAY)
    await eventually(lambda: paths_of(hooks, "billing.ended") and paths_of(hooks, "quota.threshold"))


@on_sqlite
async def test_damage_is_reported_to_the_user_and_the_operator(manual, hooks):
    await manual.restart(alerts=hooks.settings)
    user = await funded(manual, 20)
    await subscribe(user, hooks, "/user")
    await user.push(b"lost")
    manual.app.store.path(digest_of(b"lost")).unlink()
    await spend(user, "check")
    await eventually(lambda: paths_of(hooks, "billing.checked") == {"/hook", "/hook/user"})
