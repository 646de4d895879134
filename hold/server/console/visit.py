"""One request to the console: who is making it, what they sent, and the ways to answer."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from aiohttp import web

from hold.accounts.signin.known_handles import KnownHandles
from hold.accounts.signin.sessions import Sessions, new_secret
from hold.backends.db.base import Database
from hold.backends.db.newest_first import parse_cursor
from hold.base.clock import DAY, MINUTE
from hold.base.errors import Unauthenticated
from hold.base.quantities import NO_TIME
from hold.protocol.identity.document import HoldIdentity
from hold.records.crew.access import Access, Actor
from hold.records.crew.members import names_of_members
from hold.records.crew.tiers import Tiers
from hold.records.ownership.service import StorageOwnership
from hold.server.console.cookies import BROWSER, NOTICE, SESSION, Cookies, Notice
from hold.server.console.forms import Form
from hold.server.console.rendering import render
from hold.settings import Settings

T = TypeVar("T")

PAGE_SIZE = 25

_REMEMBERED_PAGES = 8


@dataclass(frozen=True)
class Listing:
    """One page of a list, and its links. Only a few pages back are remembered, so `previous` may be None.

    `first` is set on every page but the first, so there is always a way back.
    """

    rows: Sequence[Any]
    first: str | None
    previous: str | None
    next: str | None


@dataclass
class Unconfirmed(Exception):
    """Raised to show a confirmation page. The action runs again once the user has agreed."""

    question: str
    consequence: str
    button: str
    items: Sequence[str] = ()
    """What the action would affect."""


@dataclass(frozen=True)
class Site:
    """What every page needs: the means to tell who is signed in, and the facts that any template may show."""

    db: Database
    sessions: Sessions
    known_handles: KnownHandles
    cookies: Cookies
    access: Access
    identity: HoldIdentity
    tiers: Tiers
    ownership: StorageOwnership
    settings: Settings


class Visit:
    def __init__(self, site: Site, request: web.Request) -> None:
        self.site = site
        self.cookies = cookies = site.cookies
        self.request = request
        self.session = cookies.get(request, SESSION)
        self.browser = cookies.get(request, BROWSER) or new_secret()
        self.notice = cookies.unseal(cookies.get(request, NOTICE))
        self.user: Actor | None = None
        self.query = Form()
        self.form = Form()
        self.handles: dict[str, str] = {}

    async def identify(self) -> None:
        """Find out who is signed in. Their rights are read on every request, so a change applies at once."""
        if self.session and (did := await self.site.sessions.user_of(self.session)):
            self.user = await self.site.access.actor(self.site.db, did)
            await self.load_handles([did])

    @property
    def actor(self) -> Actor:
        if self.user is None:
            raise Unauthenticated("AuthRequired", "sign in first")
        return self.user

    @property
    def form_token(self) -> str:
        return self.cookies.form_token(self.session if self.user else self.browser)

    @property
    def cursor(self) -> str:
        return self.query.raw("cursor")

    @property
    def search(self) -> str:
        return self.query.text("q")

    def form_for(self, action: str, initial: dict[str, Any]) -> Form:
        """The form to show for `action`: what the user typed if it was just refused, otherwise `initial`."""
        return self.form if self.form.raw("do") == action else Form.of({**initial, "do": action})

    async def load_handles(self, dids: Iterable[str | None]) -> None:
        """Makes the page show these users by their handles, or else by the names that an admin gave them."""
        users = set(filter(None, dids))
        self.handles |= await names_of_members(self.site.db, users) | await self.site.known_handles.of(users)

    def name_of(self, did: str) -> str:
        return self.handles.get(did) or ("Operator key" if did == self.site.access.operator else did)

    def with_names(self, text: str) -> str:
        return " ".join(map(self.name_of, text.split(" ")))

    def confirm(self, question: str, consequence: str, button: str, items: Sequence[str] = ()) -> None:
        if self.form.raw("confirmed") != "yes":
            raise Unconfirmed(question, consequence, button, items)

    def listing(self, rows: Sequence[Any], next_cursor: str | None, name: str = "cursor") -> Listing:
        """`name` is the query parameter that holds the cursor.

        A cursor only leads forward, so each link also carries the earlier pages' cursors, for "Previous".
        """
        url, trail_name = self.request.rel_url, f"{name}_back"
        here, trail = self.query.raw(name), list(self.query.ticked(trail_name))
        first = url.without_query_params(name, trail_name)

        def link(cursor: str, back: Sequence[str]) -> str:
            return str(first.extend_query([(name, cursor), *((trail_name, each) for each in back)]))

        return Listing(
            rows,
            str(first) if here else None,
            link(trail[-1], trail[:-1]) if trail else None,
            link(next_cursor, [*trail, here][-_REMEMBERED_PAGES:]) if next_cursor else None,
        )

    def listing_after(self, rows: Sequence[T], cursor_of: Callable[[T], str]) -> Listing:
        """For a list whose cursor names the last row shown. Fetch PAGE_SIZE + 1 rows, to tell if more follow."""
        return self.listing(rows[:PAGE_SIZE], cursor_of(rows[PAGE_SIZE - 1]) if rows[PAGE_SIZE:] else None)

    @property
    def offset(self) -> int:
        """For a list that is worked out whole, whose cursor is the number of rows before the page."""
        return parse_cursor(self.cursor) or 0

    def listing_at_offset(self, rows: Sequence[Any], total: int) -> Listing:
        end = self.offset + PAGE_SIZE
        return self.listing(rows, str(end) if end < total else None)

    def show(self, template: str, **values: Any) -> web.Response:
        response = web.Response(text=render(template, visit=self, **values), content_type="text/html")
        if self.user is None:
            self.cookies.put(response, BROWSER, self.browser, DAY)
        if self.notice:
            self.cookies.put(response, NOTICE, "", NO_TIME)
        return response

    def done(self, text: str = "", *, to: str | None = None, secret: str | None = None) -> web.Response:
        """Redirects, by default to the same page, so that reloading repeats nothing."""
        response = web.Response(status=303, headers={"Location": to or str(self.request.rel_url)})
        if text:
            self.cookies.put(response, NOTICE, self.cookies.seal(Notice(text, secret)), MINUTE)
        return response

    def leave_for(self, url: str) -> web.Response:
        """Send the browser to another site by way of a page.

        The content security policy does not let a submitted form be redirected to another site.
        """
        return self.show("leaving.html", url=url)


def download_headers(filename: str, content_type: str) -> dict[str, str]:
    return {
        "Content-Type": f"{content_type}; charset=utf-8",
        "Content-Disposition": f'attachment; filename="{filename}"',
    }


def download(filename: str, content_type: str, body: bytes) -> web.Response:
    return web.Response(body=body, headers=download_headers(filename, content_type))
