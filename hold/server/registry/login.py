"""The API's root, and the address at which clients trade their credentials for a bearer token."""

from urllib.parse import parse_qs

from aiohttp import web

from hold.base.clock import SECOND, Clock, format_instant
from hold.base.errors import BadRequest, Unauthenticated
from hold.base.quantities import KB
from hold.server.registry.bearer_tokens import LIFETIME, Bearer, parse_scopes
from hold.server.registry.bodies import read_at_most
from hold.server.registry.gate import Gate
from hold.server.responses import json_response
from hold.settings.model import RegistrySettings

_LARGEST_FORM = 32 * KB


async def ping(request: web.Request, gate: Gate) -> web.Response:
    """Even a public hold asks for a login here, as that is how a client learns where to get a token for a push."""
    login = await gate.identify(request)
    if login.actor is None and login.scopes is None:
        raise Unauthenticated("AuthRequired", "ask for a bearer token first")
    return json_response({})


async def issue_token(
    request: web.Request, gate: Gate, clock: Clock, settings: RegistrySettings
) -> web.Response:
    if request.method == "POST":
        form = parse_qs(
            (await read_at_most(request, _LARGEST_FORM, "a form", settings)).decode(errors="replace")
        )
        if form.get("grant_type") != ["password"]:
            raise BadRequest("InvalidRequest", "the only grant_type is password")
        login, asked = (
            await gate.log_in(request, form.get("password", [""])[0].strip()),
            form.get("scope", []),
        )
    else:
        login, asked = await gate.identify(request), request.query.getall("scope", [])
    if login.scopes is not None:
        raise Unauthenticated("InvalidToken", "a bearer token cannot be traded for another")
    now = clock.now()
    expires_at = min(now + LIFETIME, login.expires_at or now + LIFETIME)
    user, token_id = login.actor.did if login.actor else None, login.token.id if login.token else None
    text = gate.bearers.issue(Bearer(user, token_id, parse_scopes(asked), expires_at))
    answer = {"token": text, "access_token": text, "expires_in": (expires_at - now) // SECOND}
    return json_response(answer | {"issued_at": format_instant(now)}, headers={"Cache-Control": "no-store"})
