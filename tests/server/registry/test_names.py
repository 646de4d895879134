"""Whose images a name stands for."""

from hold.base.clock import MINUTE
from hold.protocol.repo.keys import PrivateKey
from tests.ops.helpers import faults, run_sql
from tests.support.callers import Caller
from tests.support.engines import on_sqlite
from tests.support.registry import Registry
from tests.support.terminal import Terminal
from tests.support.xrpc import outcome, values

HANDLE = "alice.example.com"


async def account(hold, *, claims=HANDLE):
    key = PrivateKey.generate()
    hold.directory.handles[HANDLE] = did = hold.directory.register(key, handle=claims)
    return await hold.member(Caller(hold, key, did))


async def test_every_kind_of_name(hold):
    alice = await account(hold)
    assert (await alice.call("getCaller"))["name"] == HANDLE
    await hold.member(alice, name="alice")
    image = await (await Registry.of(alice, f"{HANDLE}/team/app")).push(b"layer", tag="v1")
    reader = await Registry.of(hold.operator, "app")
    for owner in (HANDLE, "alice", alice.did.replace(":", "-")):
        assert await reader.at(f"{owner}/team/app").serves(image, "v1")
    own = await reader.push(b"own", tag="v1")
    assert await reader.at("captain/app").serves(own, "v1")
    assert (await reader.get("/v2/_catalog")).json["repositories"] == ["alice/team/app", "captain/app"]
    for name in ("nobody/app", "bob.example.com/app", "did-web-x/app"):
        assert (await reader.at(name).get("manifests/v1")).kind == (404, "NAME_UNKNOWN")


async def test_a_push_to_anothers_name_says_what_ones_own_is(hold, app):
    assert (
        "your images are named like ci/web" in (await app.at("web").request("POST", "blobs/uploads/")).message
    )
    nameless = await Registry.of(key := await hold.member(), "web")
    assert f"hold crew set {key.did} --name" in (await nameless.request("POST", "blobs/uploads/")).message


async def test_a_handle_must_be_claimed_back(hold):
    impostor = await Registry.of(await account(hold, claims="other.example.com"), f"{HANDLE}/app")
    assert (await impostor.request("POST", "blobs/uploads/")).kind == (404, "NAME_UNKNOWN")


async def test_a_handle_stays_with_its_first_did_until_an_admin_frees_it(hold, clock, directory):
    alice = await account(hold)
    app = await Registry.of(alice, f"{HANDLE}/app")
    image = await app.push(b"layer", tag="v1")
    for outage in (lambda: setattr(directory, "down", True), directory.handles.clear):
        outage()
        clock.advance(10 * MINUTE)
        assert await app.serves(image, "v1")
        directory.down = False

    heir = await Registry.of(await account(hold), f"{HANDLE}/app")
    clock.advance(10 * MINUTE)
    for answer in (await app.get("manifests/v1"), await heir.request("POST", "blobs/uploads/")):
        assert answer.kind == (403, "DENIED") and "free-name" in answer.message
    assert await app.at(alice.did.replace(":", "-") + "/app").serves(image, "v1")
    assert await outcome(alice.call("freeName", name=HANDLE)) == (403, "Forbidden")
    assert await hold.operator.call("freeName", name=HANDLE) == {"freed": True, "userDid": alice.did}
    assert await app.serves(await heir.push(b"other", tag="v1"), "v1")


async def test_a_members_name_is_unique_and_outlasts_them(hold, ci, app):
    image, other = await app.push(b"layer", tag="v1"), await hold.member()
    assert [each["name"] for each in await values(hold, "crew") if each["member"] == ci.did] == ["ci"]
    for name in ("captain", "did-x", "a.b", "a/b", "CI", "-", "x" * 65):
        assert (await hold.operator.refused("putCrew", member=other.did, name=name)).status == 400
    await hold.member(ci, name="builds")
    await hold.operator.call("removeCrew", member=ci.did)
    for name in ("ci", "builds"):
        assert (await hold.operator.refused("putCrew", member=other.did, name=name)).error == "NameTaken"
    assert await (await Registry.of(other, "ci/app")).serves(image, "v1")
    await hold.operator.call("freeName", name="ci")
    await hold.member(other, name="ci")
    await hold.operator.call("freeName", name="ci")
    assert "name" not in await other.call("getCaller")
    assert not await faults(hold)


@on_sqlite
async def test_the_commands(hold):
    terminal, member = Terminal(hold), hold.stranger()
    assert (await terminal.json("crew", "add", member.did, "--name", "ci"))["name"] == "ci"
    assert (await terminal.lines("crew", "list", "--search", "ci"))[-1].endswith(" ci")
    assert await terminal.lines("crew", "free-name", "ci") == ["Freed ci"]


@on_sqlite
async def test_strangers_cannot_bind_handles_or_make_the_hold_look_up_many(start_hold, directory):
    hold = await start_hold(server={"public": True}, rate_limit={"lookups": 2})
    directory.handles[HANDLE] = directory.register(PrivateKey.generate(), handle=HANDLE)
    names = (HANDLE, HANDLE, "b.example.com", "c.example.com")
    assert [(await Registry(hold, f"{name}/app").get("manifests/v1")).status for name in names] == [
        404,
        404,
        404,
        429,
    ]
    assert await hold.operator.call("freeName", name=HANDLE) == {"freed": False}


async def test_check_finds_and_repairs_a_lost_name_or_subject(hold, app):
    image = await app.push(b"layer", tag="v1")
    await app.refer(image)
    await run_sql(hold, "DELETE FROM owner_names", "UPDATE manifests SET subject = NULL")
    await hold.stop()
    assert sorted(str(fault).count("subject") for fault in await faults(hold)) == [0, 1]
    assert await faults(hold, repair=True) == []
    await hold.start()
    assert len((await app.get(f"referrers/{image.digest}")).json["manifests"]) == 1
