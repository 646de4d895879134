"""A user's own access tokens."""

from functools import partial

from aiohttp import web

from hold.accounts.access_tokens import AccessTokens
from hold.accounts.owner_names import OwnerNames
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.errors import NotFound
from hold.base.units import parse_expiry
from hold.server.console.pages import Pages, signed_in
from hold.server.console.visit import Visit

pages = Pages()


@pages("/account/tokens", signed_in)
async def token_list(
    visit: Visit, db: Database, clock: Clock, tokens: AccessTokens, names: OwnerNames
) -> web.Response:
    did = visit.actor.did
    return visit.show(
        "account/tokens.html",
        listing=visit.listing(await tokens.listed_for(did), None),
        owner_name=await names.name_to_push_as(did),
        now=clock.now(),
    )


@token_list.action(
    "create", InvalidExpiry="expires", InvalidRepository="repositories", InvalidAccess="access"
)
async def create(visit: Visit, clock: Clock, tokens: AccessTokens) -> web.Response:
    form = visit.form
    name, access = form.required("name"), form.text("access")
    globs = form.text("repositories").replace(",", " ").split() or None
    expires_at = form.parsed("expires", partial(parse_expiry, now=clock.now()))
    form.check("createAccessToken", name=name, access=access, **({"repositories": globs} if globs else {}))
    _, text = await tokens.create(visit.actor, name, access, globs, expires_at)
    return visit.done("Created the token. Copy it now, because it is not shown again:", secret=text)


@token_list.action("revoke")
async def revoke(visit: Visit, tokens: AccessTokens) -> web.Response:
    token = await tokens.find(visit.form.text("id"))
    if token is None or token.user != visit.actor.did:
        raise NotFound("NotFound", "you have no such token")
    visit.confirm(
        f"Revoke the token {token.name}?",
        "Whatever uses it is refused at once, and for good.",
        "Revoke token",
    )
    await tokens.revoke(visit.actor, token)
    return visit.done(f"Revoked the token {token.name}.")
