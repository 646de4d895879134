"""The home page, and signing in and out."""

import re

from aiohttp import web

from hold.accounts.signin.oauth import CALLBACK_PATH, METADATA_PATH, OAuth
from hold.accounts.signin.sessions import LINK_PATH, SESSION_LIFETIME, Sessions
from hold.base.errors import HoldError, NotFound, RateLimited
from hold.base.quantities import NO_TIME
from hold.policy.pulls.addresses import ClientAddresses
from hold.policy.pulls.rates import LOOKUPS, RequestRates
from hold.server.console.cookies import SESSION
from hold.server.console.pages import Pages, admin, anyone, signed_in
from hold.server.console.visit import Visit

pages = Pages()

_OWN_PAGE = re.compile(r"/(account|admin)([/?][!-~]{0,1000})?")


@pages("/", anyone)
async def home(visit: Visit) -> web.Response:
    return visit.show("home.html")


@pages("/login", anyone)
async def login(visit: Visit, oauth: OAuth) -> web.Response:
    return visit.done(to=_destination(visit) or "/account") if visit.user else _login_page(visit, oauth)


@login.action("oauth", HandleNotFound="handle", SignInFailed="handle", DirectoryUnavailable="handle")
async def begin_oauth(
    visit: Visit, request_rates: RequestRates, addresses: ClientAddresses, oauth: OAuth
) -> web.Response:
    account = visit.form.required("handle")
    visit.form.check()
    try:
        request_rates.spend(LOOKUPS, addresses.client_of(visit.request))
    except RateLimited as error:
        raise RateLimited(error.name, "too many sign-ins from your address: try again shortly") from None
    return visit.leave_for(await oauth.begin(account, visit.browser, _destination(visit)))


@login.action("sign-out", signed_in)
async def sign_out(visit: Visit, sessions: Sessions) -> web.Response:
    if visit.form.text("everywhere"):
        await sessions.close_all(visit.actor.did)
    await sessions.close(visit.session)
    response = visit.done("You have signed out.", to="/")
    visit.cookies.put(response, SESSION, "", NO_TIME)
    return response


@pages(METADATA_PATH, anyone)
async def client_metadata(visit: Visit, oauth: OAuth) -> web.Response:
    return web.json_response(oauth.metadata())


@pages(CALLBACK_PATH, anyone)
async def finish_oauth(visit: Visit, oauth: OAuth, sessions: Sessions) -> web.Response:
    url = visit.request.rel_url
    # OAuth calls a hold at localhost back at 127.0.0.1, and the browser does not send localhost's cookies there.
    # So the callback is redirected, once, to localhost.
    may_be_elsewhere = visit.site.identity.url.startswith("http://localhost") and "passed_on" not in url.query
    if may_be_elsewhere and not await oauth.is_waiting(visit.query.raw("state"), visit.browser):
        return visit.done(to=visit.site.identity.url + str(url.update_query(passed_on=1)))
    try:
        session, destination = await oauth.finish(visit.query.values, visit.browser)
    except HoldError as error:
        visit.form.problem = error.message
        response = _login_page(visit, oauth)
        response.set_status(error.status)
        return response
    return await _enter(visit, sessions, session, destination)


@pages(LINK_PATH, anyone)
async def one_time_link(visit: Visit, sessions: Sessions) -> web.Response:
    user = await sessions.user_of_link(visit.query.text("code"))
    await visit.load_handles([user])
    return visit.show("link.html", did=user)


@one_time_link.action("redeem")
async def redeem_link(visit: Visit, sessions: Sessions) -> web.Response:
    return await _enter(visit, sessions, await sessions.redeem_link(visit.query.text("code")), "")


async def missing(visit: Visit) -> web.Response:
    raise NotFound("NotFound", "there is no page at this address")


pages("/account/{rest:.*}", signed_in)(missing)
pages("/admin/{rest:.*}", admin)(missing)


def _login_page(visit: Visit, oauth: OAuth) -> web.Response:
    return visit.show("login.html", has_oauth=oauth.client is not None)


def _destination(visit: Visit) -> str:
    wanted = visit.query.text("next")
    return wanted if _OWN_PAGE.fullmatch(wanted) else ""


async def _enter(visit: Visit, sessions: Sessions, session: str, destination: str) -> web.Response:
    if visit.user:
        await sessions.close(visit.session)
    visit.session = session
    await visit.identify()
    response = visit.done(to=destination or ("/admin" if visit.actor.is_admin else "/account"))
    visit.cookies.put(response, SESSION, session, SESSION_LIFETIME)
    return response
