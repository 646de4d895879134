"""Declaring pages and their actions, and what every request passes through.

A form posts to the page that shows it, and names its action in the field `do`. So an action needs at least the
page's rights, and a refused one can show the page again with what was typed.
"""

import hmac
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from typing import Concatenate
from urllib.parse import parse_qsl

import structlog
from aiohttp import web

from hold.base.errors import BadRequest, Forbidden, HoldError, TooLarge, Unauthenticated
from hold.base.quantities import KB
from hold.records.crew.access import Actor
from hold.server.console.forms import Form, Invalid
from hold.server.console.rendering import link
from hold.server.console.visit import Site, Unconfirmed, Visit
from hold.server.services import Services

log = structlog.get_logger()

Handler = Callable[Concatenate[Visit, ...], Awaitable[web.StreamResponse]]
"""A handler takes the visit, and then the services that it uses: see `hold.server.services`."""
Right = Callable[[Visit], object]

MAX_FORM_BYTES = 256 * KB

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def anyone(visit: Visit) -> None:
    """The access check for a public page. It lets everyone in."""


def signed_in(visit: Visit) -> Actor:
    return visit.actor


def admin(visit: Visit) -> None:
    visit.actor.require_admin()


def captain(visit: Visit) -> None:
    visit.actor.require_captain()


@dataclass(frozen=True)
class Action:
    run: Handler
    right: Right
    field_of_error: Mapping[str, str]


@dataclass(frozen=True)
class Page:
    path: str
    right: Right
    show: Handler
    actions: dict[str, Action] = field(default_factory=dict)

    def action(self, name: str, right: Right = anyone, **field_of_error: str) -> Callable[[Handler], Handler]:
        """Declare an action. `right` is checked in addition to the page's own access check.

        `field_of_error` maps an error's name to the form field that shows it, as in `UnknownTier="tier"`.
        """

        def declare(handler: Handler) -> Handler:
            self.actions[name] = Action(handler, right, field_of_error)
            return handler

        return declare

    def with_services(self, services: Services) -> "Page":
        """A copy whose handlers need only the visit."""
        actions = {
            name: replace(action, run=services.bind(action.run)) for name, action in self.actions.items()
        }
        return replace(self, show=services.bind(self.show), actions=actions)


class Pages(list[Page]):
    """One module's pages."""

    def __call__(self, path: str, right: Right) -> Callable[[Handler], Page]:
        def declare(handler: Handler) -> Page:
            self.append(Page(path, right, handler))
            return self[-1]

        return declare


async def answer(site: Site, page: Page, request: web.Request) -> web.StreamResponse:
    visit = Visit(site, request)
    try:
        await visit.identify()
        page.right(visit)
        visit.query = Form(request.query.items())
        is_action = request.method == "POST" and page.actions
        response = await (_act(visit, page) if is_action else page.show(visit))
    except Unauthenticated:
        response = visit.done(to=link("/login", next=str(request.rel_url)))
    except HoldError as error:
        response = _error_page(visit, error)
    except (ConnectionError, web.RequestPayloadError):
        raise
    except Exception:
        log.exception("a request failed", path=request.path)
        response = _error_page(visit, HoldError("InternalServerError", "the hold's log says what went wrong"))
    response.headers.update(HEADERS)
    return response


async def _act(visit: Visit, page: Page) -> web.StreamResponse:
    form = await _read_form(visit.request)
    is_ours = visit.request.headers.get("Sec-Fetch-Site", "same-origin") in ("same-origin", "none")
    if not (is_ours and hmac.compare_digest(form.raw("csrf").encode(), visit.form_token.encode())):
        raise Forbidden("StaleForm", "this form has expired, or came from another site: reload its page")
    action = page.actions.get(form.raw("do"))
    if action is None:
        raise BadRequest("InvalidRequest", "this page has no such action")
    action.right(visit)
    visit.form = form
    try:
        return await action.run(visit)
    except Unconfirmed as asking:
        return visit.show("confirm.html", asking=asking)
    except Invalid:
        status: int = HTTPStatus.BAD_REQUEST
    except HoldError as error:
        status = error.status
        if error.name in action.field_of_error:
            form.errors[action.field_of_error[error.name]] = error.message
        else:
            form.problem = error.message
    response = await page.show(visit)
    if response.status == HTTPStatus.OK:
        response.set_status(status)
    return response


async def _read_form(request: web.Request) -> Form:
    body = b""
    while chunk := await request.content.read(MAX_FORM_BYTES):
        body += chunk
        if len(body) > MAX_FORM_BYTES:
            raise TooLarge("PayloadTooLarge", f"a form can have at most {MAX_FORM_BYTES} bytes")
    return Form(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))


def _error_page(visit: Visit, error: HoldError) -> web.Response:
    visit.form = Form()
    response = visit.show("error.html", error=error)
    response.set_status(error.status)
    response.headers.update(error.headers)
    return response
