"""Pull passes raise the allowance, and grant nothing else."""

import base64
import json

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from hold.base.clock import DAY, HOUR, format_instant
from hold.protocol.identity.tokens import PULL_PASS_TYPE, sign_jwt
from hold.protocol.repo.keys import PrivateKey
from tests.policy.pulls.helpers import PROXIED, issue_pass, pull, served
from tests.support.callers import refusal
from tests.support.engines import on_sqlite


def decoded(part):
    return base64.urlsafe_b64decode(part + "==")


async def states(hold):
    return {each["id"]: each["state"] for each in (await hold.operator.call("listPullPasses"))["passes"]}


async def test_a_pass_has_one_counter_wherever_it_is_used(limited):
    hold = await limited(anonymous=2, authenticated=4, settings=PROXIED)
    _, token = await issue_pass(hold, 5)

    assert await served(hold.anonymous, 3, token=token, via="192.0.2.1") == 3
    assert await served(hold.anonymous, 3, token=token, via="192.0.2.2") == 2
    status = await hold.anonymous.send("getPullStatus", headers={"X-Pull-Pass": token})
    assert (status["limit"], status["used"]) == (5, 5)
    assert await served(hold.anonymous, 3, via="192.0.2.1") == 2, "the address keeps its own allowance"

    _, small = await issue_pass(hold, 1)
    assert await served(await hold.member(), 5, token=small) == 4, "a pass never lowers the allowance"


async def test_an_expired_and_a_revoked_pass(limited, clock):
    hold = await limited()
    (brief_id, brief), (revoked_id, revoked) = await issue_pass(hold, 500, HOUR), await issue_pass(hold, 500)
    assert await served(hold.anonymous, 1, token=revoked) == 1
    first = await hold.operator.call("revokePullPass", id=revoked_id)

    clock.advance(HOUR - 1)
    assert await served(hold.anonymous, 1, token=brief) == 1
    assert await hold.operator.call("revokePullPass", id=revoked_id) == first
    assert await states(hold) == {brief_id: "active", revoked_id: "revoked"}
    clock.advance(1)
    await hold.restart()
    for token, error in ((brief, "ExpiredPass"), (revoked, "RevokedPass")):
        status, _, body = await pull(hold.anonymous, token=token)
        assert (status, body["error"]) == (401, error)
    assert await states(hold) == {brief_id: "expired", revoked_id: "revoked"}

    clock.advance(90 * DAY + 1)
    await hold.app.passes.prune()
    assert await states(hold) == {revoked_id: "revoked"}


@on_sqlite
async def test_only_this_holds_own_passes_are_accepted(limited):
    hold = await limited()
    _, token = await issue_pass(hold, 500)
    header, payload, signature = token.split(".")
    claims = json.loads(decoded(payload))
    raised = base64.urlsafe_b64encode(json.dumps(claims | {"allowance": 9999}).encode()).decode().rstrip("=")

    for forged in (
        "nonsense",
        f"{header}.{raised}.{signature}",
        f"{header}.{payload}.",
        sign_jwt(PrivateKey.generate(), PULL_PASS_TYPE, claims),
        sign_jwt(hold.app.key, "JWT", claims),
    ):
        assert (await pull(hold.anonymous, token=forged)).body["error"] == "InvalidPass"
    unlisted = sign_jwt(hold.app.key, PULL_PASS_TYPE, claims | {"jti": "from-after-the-backup"})
    assert (await pull(hold.anonymous, token=unlisted)).body["error"] == "RevokedPass"


@on_sqlite
async def test_a_pass_verifies_offline_with_the_holds_public_key(limited, clock):
    hold = await limited()
    pass_id, token = await issue_pass(hold, 500, label="CI")
    signed, _, signature = token.rpartition(".")
    r, s = (int.from_bytes(decoded(signature)[half]) for half in (slice(32), slice(32, 64)))

    hold.app.key.public._key.verify(
        utils.encode_dss_signature(r, s), signed.encode(), ec.ECDSA(hashes.SHA256())
    )
    now = clock.now() // 1000
    claims = json.loads(decoded(signed.partition(".")[2]))
    assert claims == {"jti": pass_id, "allowance": 500, "iat": now, "exp": now + 86400}
    await pull(hold.anonymous, token=token)
    [key] = await hold.app.db.column("SELECT client FROM pull_counters")
    assert pass_id not in key
    assert hold.directory.lookups == []


@on_sqlite
async def test_a_pass_grants_no_access(limited):
    hold = await limited(settings={"server": {"public": False}})
    _, token = await issue_pass(hold, 500)

    assert (await pull(hold.anonymous, token=token)).status == 401
    assert (await pull(hold.stranger(), token=token)).status == 403
    as_bearer = hold.anonymous.send("getQuotaBreakdown", headers={"Authorization": f"Bearer {token}"})
    assert (await refusal(as_bearer)).kind == (401, "InvalidToken")


@on_sqlite
async def test_only_the_captain_manages_passes_and_each_must_expire(limited, clock):
    hold = await limited()
    ids = sorted([(await issue_pass(hold, 500, label=label))[0] for label in ("CI", "100%", "")])
    admin, tomorrow = await hold.member(permissions=["crew:admin"]), format_instant(clock.now() + DAY)

    for method, fields in (
        ("issuePullPass", {"allowance": 5, "expiresAt": tomorrow}),
        ("listPullPasses", {}),
        ("revokePullPass", {"id": ids[0]}),
    ):
        assert (await admin.refused(method, **fields)).status == 403
        assert (await refusal(hold.operator.send(method, fields, lxm=None))).status == 401
    for fields, error in (
        ({"allowance": 5}, "InvalidRequest"),
        ({"allowance": 0, "expiresAt": tomorrow}, "InvalidRequest"),
        ({"allowance": 5, "expiresAt": format_instant(clock.now())}, "InvalidExpiry"),
        ({"allowance": 5, "expiresAt": "9999-01-01T00:00:00Z"}, "InvalidExpiry"),
    ):
        assert (await hold.operator.refused("issuePullPass", **fields)).kind == (400, error)
    assert (await hold.operator.refused("revokePullPass", id="none")).error == "PassNotFound"

    [found] = (await hold.operator.call("listPullPasses", search="%"))["passes"]
    assert found["label"] == "100%"
    first = await hold.operator.call("listPullPasses", limit=2)
    rest = await hold.operator.call("listPullPasses", limit=2, cursor=first["cursor"])
    assert [each["id"] for each in first["passes"] + rest["passes"]] == ids
    assert len((await hold.operator.call("listAuditLog", action="pass.issued"))["entries"]) == 3
