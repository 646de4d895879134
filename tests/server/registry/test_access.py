"""Who may do what through the registry API."""

import re

import pytest

from hold.base.clock import HOUR, MINUTE, format_instant
from hold.base.digest import digest_of
from hold.server.registry.routes import ROUTES
from tests.support.callers import descriptor
from tests.support.engines import on_sqlite
from tests.support.images import FOREIGN_LAYER
from tests.support.registry import Json, Registry, basic
from tests.support.xrpc import bearer

UNAUTHORIZED, DENIED = (401, "UNAUTHORIZED"), (403, "DENIED")


async def every_route(owner):
    """Fresh things in the owner's repository, and for each route: its action, a request, and the usual status."""
    image, doomed = await owner.push(b"layer", tag="v1"), await owner.push(b"doomed", tag="old")
    layer, loose = digest_of(b"layer"), await owner.upload(b"loose")
    upload, cancelled = await owner.start(), await owner.start()
    return [
        *(("pull", method, "manifests/v1", None, 200) for method in ("GET", "HEAD")),
        *(("pull", method, f"blobs/{layer}", None, 200) for method in ("GET", "HEAD")),
        *(("pull", method, "tags/list", None, 200) for method in ("GET", "HEAD")),
        *(("pull", method, f"referrers/{image.digest}", None, 200) for method in ("GET", "HEAD")),
        *(("list", method, "/v2/_catalog", None, 200) for method in ("GET", "HEAD")),
        ("push", "POST", "blobs/uploads", None, 202),
        ("push", "POST", f"blobs/uploads/?digest={digest_of(b'whole')}", b"whole", 201),
        ("push", "POST", f"blobs/uploads/?mount={layer}&from=ci/app", None, 201),
        *(("push", method, upload, None, 204) for method in ("GET", "HEAD")),
        ("push", "PATCH", upload, b"part", 202),
        ("push", "PUT", f"{upload}?digest={digest_of(b'part')}", None, 201),
        ("push", "DELETE", cancelled, None, 204),
        ("push", "PUT", "manifests/v2", image.data, 201),
        ("delete", "DELETE", "manifests/old", None, 202),
        ("delete", "DELETE", f"manifests/{doomed.digest}", None, 202),
        ("delete", "DELETE", f"blobs/{loose}", None, 202),
    ]


@on_sqlite
async def test_the_matrix_has_every_route(app):
    tried = set()
    for _, method, path, *_ in await every_route(app):
        path = (path if path.startswith("/") else f"/v2/ci/app/{path}").partition("?")[0]
        patterns = {
            route: re.sub(r"{\w+}", "[^/]+", re.sub(r"{\w+:(.*?)}", r"\1", route)) for route in ROUTES
        }
        tried.add((next(route for route, pattern in patterns.items() if re.fullmatch(pattern, path)), method))
    declared = {(route, method) for route, methods in ROUTES.items() for method in methods}
    assert {route for route, _ in declared - tried} == {"/v2", "/v2/", "/v2/token"}


@pytest.mark.parametrize(
    ("engine", "public", "direct"),
    [("sqlite", False, False), ("sqlite", True, False), ("sqlite", True, True), ("postgres", False, True)],
    ids=["private-bearer", "public-bearer", "public-basic", "private-basic"],
    indirect=["engine"],
)
async def test_the_permission_matrix(start_hold, clock, public, direct):
    hold = await start_hold(
        server={"public": public}, rate_limit={"enabled": False}, uploads={"max_open": 1000}
    )
    owner = await hold.member(name="ci")
    mine = await Registry.of(owner, "ci/app")

    async def token(user, access="delete", **fields):
        return await user.call("createAccessToken", name="test", access=access, **fields)

    async def members_token(*permissions, access="read"):
        return (await token(await hold.member(permissions=permissions), access))["token"]

    removed, revoked = await hold.member(), await token(owner)
    of_removed, expired = (
        await token(removed),
        await token(owner, expiresAt=format_instant(clock.now() + MINUTE)),
    )
    await hold.operator.call("removeCrew", member=removed.did)
    await owner.call("revokeAccessToken", id=revoked["id"])
    clock.advance(MINUTE)
    reads, everything = {"pull", "list"}, {"pull", "list", "push", "delete"}
    if_public = reads if public else set()
    callers = {
        "anonymous": (None, if_public, UNAUTHORIZED),
        "stranger": (hold.stranger().token(), if_public, DENIED),
        "reader": (await members_token("blob:read"), reads, DENIED),
        "another writer": (await members_token("blob:write", access="delete"), reads, DENIED),
        "admin": (await members_token("blob:write", "crew:admin", access="delete"), reads, DENIED),
        "operator": ((await token(hold.operator))["token"], reads, DENIED),
        "removed member's key": (removed.token(), if_public, DENIED),
        "removed member's token": (of_removed["token"], set(), UNAUTHORIZED),
        "owner's key": (owner.token(), everything, None),
        "read-only": ((await token(owner, "read"))["token"], reads, DENIED),
        "write": ((await token(owner, "write"))["token"], reads | {"push"}, DENIED),
        "scoped here": ((await token(owner, repositories=["ci/a*"]))["token"], everything, None),
        "scoped elsewhere": (
            (await token(owner, repositories=["ci/web"]))["token"],
            if_public | {"list"},
            DENIED,
        ),
        "expired": (expired["token"], set(), UNAUTHORIZED),
        "revoked": (revoked["token"], set(), UNAUTHORIZED),
        "a PDS password": ("hunter2", set(), UNAUTHORIZED),
    }
    for who, (password, allowed, denial) in callers.items():
        caller = Registry(hold, "ci/app", password, direct=direct)
        for action, method, path, data, status in await every_route(mine):
            answer = await caller.request(method, path, data)
            if action in allowed:
                assert answer.status == status, (who, method, path, answer.body)
            else:
                assert answer.status == denial[0] and (method == "HEAD" or answer.kind == denial), (
                    who,
                    method,
                    path,
                )


@on_sqlite
async def test_the_challenge_says_where_to_log_in(hold, app):
    nobody, host = Registry(hold, "ci/app", direct=True), hold.url.removeprefix("http://")
    challenge = f'Bearer realm="{hold.url}/v2/token",service="{host}"'
    assert (await nobody.get("/v2/")).headers["WWW-Authenticate"] == challenge
    answer = await nobody.request("POST", "blobs/uploads/")
    assert answer.headers["WWW-Authenticate"] == challenge + ',scope="repository:ci/app:pull,push"'
    assert "hold access-token create" in answer.message
    await hold.restart(server={"public_url": hold.settings.server.url})
    answer = await nobody.get("/v2/", {"Host": "evil.example"})
    assert f'realm="{hold.settings.server.url}/v2/token"' in answer.headers["WWW-Authenticate"]


async def test_a_bearer_token_is_for_its_scopes_and_ends_with_its_credential(hold, ci, app, clock):
    await app.push(b"layer", tag="v1")
    nobody = Registry(hold, "ci/app", direct=True)

    async def issued(password, scope="repository:ci/app:pull"):
        return (await Registry(hold, "ci/app", password).token(scope=scope)).expect(200).json

    async def status(answer, path="manifests/v1", method="GET"):
        return (await nobody.request(method, path, None, bearer(answer["token"]))).status

    pulling = await issued(app.password)
    assert await status(pulling) == 200
    assert await status(pulling, "blobs/uploads/", "POST") == 401
    assert await status(pulling, "/v2/ci/web/tags/list") == 401
    assert await status(pulling, "/v2/token") == 401
    assert await status({"token": pulling["token"][:-2] + "AA"}) == 401

    brief = await ci.call(
        "createAccessToken", name="brief", access="read", expiresAt=format_instant(clock.now() + MINUTE)
    )
    short = await issued(brief["token"])
    assert (short["expires_in"], await status(short)) == (60, 200)
    clock.advance(MINUTE)
    assert (await status(short), await status(pulling)) == (401, 200)

    from_key, service_token = await issued(ci.token()), ci.token()
    await ci.call("revokeAccessToken", id=app.password[5:17])
    assert (await status(pulling), await status(from_key)) == (401, 200)
    clock.advance(HOUR - MINUTE)
    assert (await issued(service_token))["expires_in"] <= 60


async def test_removing_a_member_revokes_their_tokens_for_good(hold, ci, app):
    await app.push(b"layer", tag="v1")
    await hold.operator.call("putCrew", member=ci.did, permissions=["blob:read"])
    assert (await app.request("POST", "blobs/uploads/")).kind == DENIED
    await hold.operator.call("removeCrew", member=ci.did)
    await hold.member(ci)
    assert (await app.get("manifests/v1")).kind == UNAUTHORIZED
    assert await ci.call("listAccessTokens") == {"tokens": []}


@on_sqlite
async def test_a_service_token_must_be_one_for_logging_in(hold, ci):
    async def logs_in(lxm):
        return (await Registry(hold, "ci/app", ci.token(lxm)).token()).status == 200

    methods = (None, "com.atproto.repo.getRecord", "io.atcr.hold.registryLogin", "io.atcr.hold.getQuota")
    assert [await logs_in(lxm) for lxm in methods] == [True, True, True, False]
    await hold.restart(server={"strict_lxm": True})
    assert [await logs_in(lxm) for lxm in methods] == [False, False, True, False]


@on_sqlite
async def test_the_oauth_form_is_another_way_to_ask(hold, app):
    await app.push(b"layer", tag="v1")
    nobody = Registry(hold, "ci/app", direct=True)
    form = {
        "grant_type": "password",
        "username": "me",
        "scope": "repository:ci/web:pull repository:ci/app:pull",
    }
    assert (await nobody.request("POST", "/v2/token", form | {"password": "wrong"})).kind == UNAUTHORIZED
    answer = (await nobody.request("POST", "/v2/token", form | {"password": app.password})).expect(200)
    assert (await nobody.get("manifests/v1", bearer(answer.json["access_token"]))).status == 200


@on_sqlite
async def test_failed_logins_are_limited_without_locking_out_the_right_token(hold, app, clock):
    await hold.restart(rate_limit={"failed_logins": 3})
    wrong = Registry(hold, "ci/app", app.password[:-1] + "x")
    assert [(await wrong.token()).status for _ in range(3)] == [401] * 3
    limited = await wrong.token()
    assert (limited.kind, limited.headers["Retry-After"]) == ((429, "TOOMANYREQUESTS"), "20")
    assert (await wrong.get("tags/list", basic("other"))).status == 429
    async with hold.anonymous.request("getCaller", headers=bearer(wrong.password)) as response:
        assert response.status == 429
    assert (await app.token()).status == 200
    clock.advance(MINUTE)
    assert (await wrong.token()).status == 401


async def test_a_scoped_token_cannot_draw_a_blob_into_its_repository(hold, ci, app):
    secret = descriptor((await app.at("ci/secret").push(b"secret")).layers[0])
    scoped, image = await Registry.of(ci, "ci/app", repositories=["ci/app"]), await app.push(b"layer")
    for query in ({"from": "ci/secret"}, {}):
        assert (await scoped.request("POST", "blobs/uploads/", mount=secret["digest"], **query)).status == 202
    for layer in (secret, secret | {"mediaType": FOREIGN_LAYER}):
        manifest = Json.of({"schemaVersion": 2, **image.manifest, "layers": [layer]})
        assert (await scoped.put_manifest(manifest)).kind == (400, "MANIFEST_BLOB_UNKNOWN")
    assert (await scoped.get(f"blobs/{secret['digest']}")).status == 404


@on_sqlite
async def test_no_token_reaches_the_log_an_error_or_the_database(start_process):
    hold = await start_process(log_level="debug")
    app = await Registry.of(hold.operator, "app")
    app.direct = False
    await app.push(b"layer", tag="v1")
    issued = (await app.token()).json["token"]
    answers = [
        await app.get(f"manifests/{app.password}"),
        await app.get(f"manifests/{issued}"),
        await Registry(hold, "app", app.password + "0").token(account=app.password),
        await app.get("tags/list", bearer(issued + "0")),
    ]
    assert [answer.status for answer in answers] == [404, 404, 401, 401]
    await hold.stop()
    stored = b"".join(file.read_bytes() for file in hold.settings.data_dir.glob("hold.db*"))
    assert "/v2/app/manifests/" in hold.log.read_text()
    for text in (hold.log.read_bytes(), stored, answers[2].body, answers[3].body):
        assert app.password[-30:].encode() not in text and issued[-30:].encode() not in text
