import json

from hold.base.clock import DAY, format_instant
from hold.records.audit import audit
from tests.policy.alerts.helpers import settled
from tests.support.callers import OWN_METHOD, refusal
from tests.support.engines import on_sqlite
from tests.support.terminal import Terminal


async def write(hold, action, actor=None, subject=None, **detail):
    async with hold.app.db.write() as tx:
        await audit(tx, hold.clock.now(), actor and actor.did, action, subject and subject.did, **detail)


async def entries(reader, **filters):
    return (await reader.call("listAuditLog", **filters))["entries"]


async def actions(reader, **filters):
    return [entry["action"] for entry in await entries(reader, **filters)]


async def test_filters(hold, clock):
    one, two = hold.stranger(), hold.stranger()
    times = []
    for action, actor, subject in (("t.a_b", one, two), ("t.axb", two, one), ("u.t.", one, None)):
        clock.advance(1)
        times.append(format_instant(clock.now()))
        await write(hold, action, actor, subject, name="a\n<b>")
    admin = hold.operator
    assert await actions(admin, actor=one.did) == ["u.t.", "t.a_b"]
    assert await actions(admin, subject=one.did) == ["t.axb"]
    assert await actions(admin, action="t.") == ["t.axb", "t.a_b"]
    assert await actions(admin, action="t.a_") == ["t.a_b"]
    assert await actions(admin, action="%") == await actions(admin, action="T.") == []
    assert await actions(admin, since=times[1], until=times[2]) == ["t.axb"]
    [entry] = await entries(admin, actor=one.did, action="t.")
    assert (entry["at"], entry["subject"], entry["detail"]) == (times[0], two.did, {"name": "a\n<b>"})
    for bad in ({"cursor": "x"}, {"cursor": "9" * 30}, {"action": "\x00"}, {"since": "2030-02-31T00:00:00Z"}):
        assert (await admin.refused("listAuditLog", **bad)).kind == (400, "InvalidRequest")


async def test_a_user_sees_only_entries_by_or_about_them(hold):
    user, other = await hold.member(), await hold.member()
    await write(hold, "t.by", user)
    await write(hold, "t.neither")
    assert await actions(user) == ["t.by", "crew.added"]
    assert await actions(user, subject=other.did) == []
    assert [entry["subject"] for entry in await entries(user, actor=hold.operator.did)] == [user.did]
    admin = await hold.member(permissions=["crew:admin"])
    assert await actions(admin, action="t.") == ["t.neither", "t.by"]
    assert (await refusal(admin.send("listAuditLog", lxm=None))).error == "BadLexiconMethod"
    own = await admin.send("listAuditLog", {"own": True}, lxm=None)
    assert [entry["subject"] for entry in own["entries"]] == [admin.did]


async def test_new_entries_do_not_shift_the_pages(hold):
    for number in range(6):
        await write(hold, f"t.{number}")
    pages, fields = [], {"action": "t.", "limit": 3}
    while fields.get("cursor", "") is not None:
        page = await hold.operator.call("listAuditLog", **fields)
        pages.append([entry["action"] for entry in page["entries"]])
        fields["cursor"] = page.get("cursor")
        await write(hold, "t.new")
    assert pages == [["t.5", "t.4", "t.3"], ["t.2", "t.1", "t.0"]]


async def test_retention_is_exact_and_reuses_no_id(start_hold, clock):
    hold = await start_hold(audit={"retention": "1d"}, gc={"enabled": False})
    await write(hold, "t.old")
    [old] = await entries(hold.operator, action="t.")
    clock.advance(DAY)
    await hold.app.audit_log.prune()
    assert await entries(hold.operator, action="t.") == [old]
    clock.advance(1)
    await hold.app.scheduler.jobs["audit-log"].run()
    assert set(await actions(hold.operator)) == {"audit.pruned"}
    await write(hold, "t.new")
    assert all(int(entry["id"]) > int(old["id"]) for entry in await entries(hold.operator))


async def test_deletion_keeps_only_what_involves_someone_else(hold):
    user, other = await hold.member(), await hold.member()
    await write(hold, "t.on-other", user, other)
    await write(hold, "t.own", user, user)
    await write(hold, "t.noted", None, user)
    before = await entries(user)
    assert (await user.call("exportUserData"))["privateData"]["auditLog"] == before[::-1]
    assert "Audit entries" in json.dumps(await user.send("deleteUserData"))
    assert await actions(user) == ["t.on-other", "crew.added"]
    newest = (await entries(hold.operator))[0]
    assert newest["action"] == "audit.erased" and "subject" not in newest
    assert int(newest["id"]) > int(before[0]["id"])
    assert "Audit entries" not in json.dumps(await hold.stranger().send("deleteUserData"))


@on_sqlite
async def test_the_commands(start_hold, hooks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hold = await start_hold()

    async def run(*arguments):
        return "\n".join(await Terminal(hold).lines(*arguments))

    secret = (await run("alerts", "set", "webhook", hooks.url)).splitlines()[0].split()[-1]
    assert hooks.url in await run(*(await hooks.nth(1)).verified(secret)["data"]["command"].split()[1:])
    assert "confirmed" in await run("alerts")
    hooks.status = 410
    alert_id = json.loads(await run("alerts", "test", "--json"))["id"]
    await settled(hold)
    [_, row] = (await run("alerts", "list", "--status", "failed")).splitlines()
    assert alert_id in row and "status 410" in row
    assert "1 failed message" in await run("alerts", "retry")
    assert (await hooks.nth(3)).id == alert_id
    assert "Removed" in await run("alerts", "remove", "webhook")

    await hold.member(role="a\n[red]b\x1b[2J")
    [_, row] = (await run("audit", "--action", "crew.", "--since", "1h", "--limit", 1)).splitlines()
    assert r'role="a\n[red]b\u001b[2J"' in row
    assert "No entries" in await run("audit", "--until", "2020-01-01")


@on_sqlite
async def test_a_reusable_token_shows_nothing_that_an_admin_did_to_others(hold):
    admin, other = await hold.member(permissions=["crew:admin"]), hold.stranger()
    await admin.call("putCrew", member=other.did)
    for lxm, subjects in [(None, {admin.did}), (OWN_METHOD, {admin.did, other.did})]:
        listed = (await admin.send("listAuditLog", {"own": True}, lxm=lxm))["entries"]
        exported = (await admin.send("exportUserData", lxm=lxm))["privateData"]["auditLog"]
        assert {each["subject"] for each in listed} == {each["subject"] for each in exported} == subjects


async def test_deletion_keeps_billing_entries(hold):
    user = hold.stranger()
    await write(hold, "billing.disputed", None, user)
    await write(hold, "t.noted", None, user)
    [kept] = (await user.call("deleteUserData"))["kept"]
    assert "refunds and disputes" in kept
    assert await actions(user) == ["billing.disputed"]
