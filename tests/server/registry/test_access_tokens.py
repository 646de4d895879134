"""Making, listing and revoking access tokens, and using one with XRPC and the `hold` command."""

import asyncio
import json

from hold.base.clock import MINUTE, format_instant
from hold.base.digest import digest_of
from hold.client import FixedToken, HoldClient, KeyTokens
from hold.server.xrpc.token_rights import LEVEL_NEEDED
from tests.server.console.surfer import sign_in
from tests.support.callers import Image, descriptor
from tests.support.engines import on_sqlite
from tests.support.images import INDEX, Layout, files_in
from tests.support.needs import ROOT
from tests.support.process import HoldProcess
from tests.support.registry import Json, Registry, index_of
from tests.support.terminal import Shell, Terminal
from tests.support.xrpc import TokenHolder, outcome

FORBIDDEN = (403, "Forbidden")


async def holder(user, access, **fields):
    made = await user.call("createAccessToken", name="test", access=access, **fields)
    return TokenHolder(user.target, user.did, made["token"])


async def test_tokens_are_listed_revoked_audited_exported_and_erased(hold, ci, clock):
    other, expiry = await hold.member(), format_instant(clock.now() + 60 * MINUTE)
    made = await ci.call(
        "createAccessToken", name="laptop", access="read", repositories=["ci/*"], expiresAt=expiry
    )
    shown = {
        "id": made["id"],
        "name": "laptop",
        "access": "read",
        "repositories": ["ci/*"],
        "expiresAt": expiry,
    }
    shown["createdAt"] = format_instant(clock.now())
    assert await ci.call("listAccessTokens") == {"tokens": [shown]}
    clock.advance(MINUTE)
    (await Registry(hold, "ci/app", made["token"]).token()).expect(200)
    shown["lastUsedAt"] = format_instant(clock.now())
    assert await hold.operator.call("listAccessTokens", userDid=ci.did) == {"tokens": [shown]}
    assert (await ci.call("exportUserData"))["privateData"]["accessTokens"] == [shown]

    assert await outcome(other.call("listAccessTokens", userDid=ci.did)) == FORBIDDEN
    assert await outcome(other.call("revokeAccessToken", id=made["id"])) == FORBIDDEN
    assert [(await hold.operator.call("revokeAccessToken", id=made["id"]))["revoked"] for _ in range(2)] == [
        True,
        False,
    ]
    entries = (await hold.operator.call("listAuditLog", action="token."))["entries"]
    assert [(each["action"], each["actor"]) for each in entries] == [
        ("token.revoked", hold.operator.did),
        ("token.created", ci.did),
    ]

    app = await Registry.of(ci, "ci/app")
    await app.upload(b"loose")
    assert (await ci.call("exportUserData"))["privateData"]["repositoryBlobs"][0]["digest"] == digest_of(
        b"loose"
    )
    assert any("ci stood for your DID" in line for line in (await ci.call("deleteUserData"))["kept"])
    private = (await ci.call("exportUserData"))["privateData"]
    assert (private["accessTokens"], private["repositoryBlobs"], private["imageNames"]) == ([], [], ["ci"])
    assert (await app.token()).status == 401


async def test_who_may_make_which_token(hold, ci, clock, monkeypatch):
    usual = {"name": "test", "access": "write"}
    assert await outcome(ci.send("createAccessToken", usual, lxm=None)) == (401, "BadLexiconMethod")
    assert await outcome(hold.stranger().send("createAccessToken", usual | {"access": "read"})) == FORBIDDEN
    assert (
        await outcome((await hold.member(permissions=["blob:read"])).send("createAccessToken", usual))
        == FORBIDDEN
    )
    for fields, error in [
        ({"access": "admin"}, "InvalidAccess"),
        ({"name": ""}, "InvalidRequest"),
        ({"repositories": []}, "InvalidRequest"),
        ({"repositories": ["app"]}, "InvalidRepository"),
        ({"repositories": ["localhost:8080/ci/app"]}, "InvalidRepository"),
        ({"expiresAt": format_instant(clock.now())}, "InvalidExpiry"),
    ]:
        assert await outcome(ci.send("createAccessToken", usual | fields)) == (400, error)
    monkeypatch.setattr("hold.accounts.access_tokens.MOST_PER_USER", 1)
    await ci.send("createAccessToken", usual | {"expiresAt": format_instant(clock.now() + MINUTE)})
    assert await outcome(ci.send("createAccessToken", usual)) == (400, "TooManyTokens")
    clock.advance(MINUTE)
    await ci.send("createAccessToken", usual)


@on_sqlite
async def test_the_operators_token_is_no_admin_in_any_method(hold, ci):
    token = await holder(hold.operator, "delete")
    image = await ci.push(b"layer")
    documents = [json.loads(file.read_text()) for file in (ROOT / "lexicons/io/atcr/hold").glob("*.json")]
    methods = {
        each["id"] for each in documents if each["defs"].get("main", {}).get("type") in ("query", "procedure")
    }
    answered = set()
    for name in methods - LEVEL_NEEDED.keys():
        async with token.request(name) as response, hold.anonymous.request(name) as anonymously:
            if anonymously.status == 401:
                assert (response.status, name) == (403, name)
                answered.add(name.rpartition(".")[2])
    assert answered >= {
        "putCrew",
        "runGc",
        "createAccessToken",
        "createLoginLink",
        "deleteUserData",
        "emptyTrash",
    }
    for method, fields in [
        ("listManifests", {"userDid": ci.did}),
        ("listTrash", {"all": True}),
        ("getUsageHistory", {"hold": True}),
        ("getUsageReport", {"start": "2020-01-01", "end": "2020-02-01"}),
        ("deleteLayerRecords", {"manifest": ci.uri(image.digest)}),
    ]:
        assert await outcome(token.send(method, fields)) == FORBIDDEN, method


async def test_each_access_includes_those_before_it(ci):
    reader, writer, deleter = [await holder(ci, access) for access in ("read", "write", "delete")]
    image = await writer.push(b"layer")
    assert await reader.can_pull(image)
    assert (await reader.call("getQuotaBreakdown"))["used"] == 5
    assert [
        await outcome(each) for each in (reader.upload(b"x"), reader.notify(image), writer.delete(image))
    ] == [FORBIDDEN] * 3
    assert (await deleter.delete(image))["freed"] == 5


async def test_a_scope_holds_through_xrpc_too(ci, app):
    secret = await app.at("ci/secret").push(b"secret", tag="v1")
    scoped = await holder(ci, "delete", repositories=["ci/app"])
    assert not await scoped.can_pull(secret) and not await scoped.exists(digest_of(b"secret"))
    assert (
        await outcome(scoped.call("getManifest", userDid=ci.did, repository="secret", reference="v1"))
        == FORBIDDEN
    )
    for fields in ({}, {"repository": "secret"}):
        assert await outcome(scoped.delete(secret, **fields)) == FORBIDDEN

    own, thief = Image.of(b"layer"), Image.of(b"secret")
    for data in (*own.blobs.values(), own.data, thief.config, thief.data):
        await scoped.upload(data)
    assert await outcome(scoped.notify(own, "secret", direct=True)) == FORBIDDEN
    for claimed, error in ((thief.manifest, "BlobUnknown"), (own.manifest, "InvalidManifest")):
        assert await outcome(scoped.notify(thief, manifest=claimed, direct=True)) == (400, error)
    await scoped.notify(own, direct=True)
    assert await scoped.can_pull(own)
    assert (await scoped.call("releasePending"))["released"] > 0


@on_sqlite
async def test_the_commands(hold, tmp_path):
    terminal, url = Terminal(hold), hold.settings.server.url
    operator = Shell(HOLD_DATA_DIR=hold.settings.data_dir, HOLD_PUBLIC_URL=url)
    made = await asyncio.to_thread(
        operator.run, "access-token", "create", "laptop", "--repository", "app", "--expires", "1d"
    )
    [token] = made.stdout.splitlines()
    assert f"{url.removeprefix('http://')}/captain/REPOSITORY" in made.stderr
    assert "laptop write captain/app" in (await terminal.lines("access-token", "list"))[1]

    layout, job = (
        Layout(tmp_path / "image"),
        Shell(HOLD_URL=url, HOLD_TOKEN=token, HOLD_DATA_DIR=tmp_path / "none"),
    )
    layout.list(layout.image([layout.layer("file")]), "v1")
    await asyncio.to_thread(job.run, "push", layout.path, "app:v1")
    await asyncio.to_thread(job.run, "pull", "app:v1", tmp_path / "pulled")
    assert files_in(tmp_path / "pulled" / "blobs") == files_in(layout.path / "blobs")
    assert (await asyncio.to_thread(job.json, "quota"))["used"] == await hold.operator.used() > 0
    other = Layout(tmp_path / "other")
    other.list(other.image([other.layer("other")]), "v1")
    assert "only for captain/app" in await asyncio.to_thread(job.error, "push", other.path, "web:v1")
    assert (await hold.operator.quota())["pending"] == 0
    assert "images and usage only" in await asyncio.to_thread(job.error, "crew", "list")

    assert "no --repository starts with captain/" in " ".join(
        await terminal.lines("access-token", "create", "useless", "--repository", "ci/*")
    )
    assert token not in await terminal.error("access-token", "revoke", token)
    assert "no token" in await terminal.error("access-token", "revoke", "other")
    await terminal.lines("access-token", "revoke", "laptop")
    assert "revoked" in await asyncio.to_thread(job.error, "ls")


@on_sqlite
async def test_the_python_client(hold, ci, clock):
    async with HoldClient(hold.url, KeyTokens(ci.key, now=lambda: clock.now() / 1000)) as client:
        made = await client.create_access_token("job", "read", repositories=["ci/*"])
        assert made.token not in repr(made)
        assert [(each.id, each.repositories) for each in await client.list_access_tokens()] == [
            (made.id, ("ci/*",))
        ]
        async with HoldClient(hold.url, FixedToken(made.token)) as job:
            assert (await job.caller_did(), (await job.get_caller()).name) == (ci.did, "ci")
        assert await client.revoke_access_token(made.id)


@on_sqlite
async def test_the_console_page(hold, ci):
    surfer = await sign_in(ci)
    page = await surfer.get("/account/tokens")
    assert f"docker login {hold.settings.server.authority} -u ci" in page.text
    assert "public, even on a private hold" in page.text and "can pull every member's images" in page.text
    assert "whole name" in str((await surfer.do(page, "create", name="job", repositories="app")).errors)
    done = await surfer.do(
        page, "create", name="<b>job", access="read", repositories="ci/app ci/web", expires="1 day"
    )
    [token] = [word for word in done.text.split() if word.startswith("hold_")]
    assert done.rows[0].startswith("<b>job") and "ci/app ci/web" in done.rows[0] and not done.find("b")
    assert token not in (await surfer.get("/account/tokens")).text
    assert (await Registry(hold, "ci/app", token).token()).status == 200
    await surfer.confirm(await surfer.do(done, "revoke"))
    assert (await Registry(hold, "ci/app", token).token()).status == 401


@on_sqlite
async def test_the_first_token_waits_for_a_hold_that_is_still_starting(config, directory, tmp_path):
    hold = HoldProcess(config, directory, tmp_path / "process")
    making = asyncio.create_task(hold.command("access-token", "create", "laptop"))
    await asyncio.sleep(1)
    await hold.start()
    try:
        assert (await Registry(hold, "app", (await making).stdout.strip()).get("/v2/")).status == 200
    finally:
        await hold.stop()


async def test_a_scoped_token_cannot_change_or_bring_back_what_is_outside_its_scope(hold, ci, app):
    await hold.restart(server={"public": True})
    image, gone = await app.push(b"layer"), await ci.push(b"deleted")
    await ci.delete(gone)
    scoped = await holder(ci, "write", repositories=["ci/scratch"])
    await scoped.upload(b"junk")
    for lie in ({"layers": [descriptor(b"junk")]}, {"subject": descriptor(b"junk")}):
        refused = scoped.notify(image, "scratch", manifest=image.manifest | lie, direct=True)
        assert await outcome(refused) == (400, "InvalidManifest")
    scratch = Registry(hold, "ci/scratch", scoped.key, direct=True)
    for child in (image, gone):
        index = Json.of(
            {"schemaVersion": 2, "mediaType": INDEX, "manifests": [descriptor(child.data, "x/y")]}
        )
        assert (await scratch.put_manifest(index)).kind == (400, "MANIFEST_BLOB_UNKNOWN")
    assert await ci.used() == 5


async def test_a_scoped_token_may_push_an_index_whose_child_is_elsewhere_in_its_scope(ci, app):
    index, scoped = index_of(await app.push(b"layer")), await holder(ci, "write", repositories=["ci/*"])
    await scoped.upload(index.data)
    push = {"userDid": ci.did, "repository": "prod", "manifestDigest": index.digest, "direct": True}
    assert (await scoped.call("notifyManifest", **push, manifest=json.loads(index.data)))["created"]
