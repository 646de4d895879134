"""The part of HoldClient that opens a connection and calls any method."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any, Self

import aiohttp
from yarl import URL

from hold import __version__
from hold.base.digest import hex_of
from hold.client import download
from hold.client.errors import ClientError, TransportError
from hold.client.http import parse_url
from hold.client.results import (
    Caller,
)
from hold.client.retry import Retry
from hold.client.tokens import FixedToken, TokenSource
from hold.client.upload import PARTS_AT_ONCE
from hold.client.xrpc import PATIENCE, Xrpc

_DEFAULT_RETRY = Retry()


class BaseClient:
    def __init__(
        self,
        url: str,
        tokens: TokenSource | None = None,
        *,
        did: str | None = None,
        pull_pass: str | None = None,
        on_notice: Callable[[str], None] | None = None,
        retry: Retry = _DEFAULT_RETRY,
        session: aiohttp.ClientSession | None = None,
    ) -> None:
        self.url = url.strip().rstrip("/")
        self._base = URL(str(parse_url(self.url)))
        if self._base.user or self._base.password or self._base.query_string or self._base.fragment:
            raise ValueError("the URL must have no user, password, query or fragment")
        self._tokens = tokens
        self._did = did
        self._pull_headers = download.pass_headers(pull_pass)
        self._on_notice = on_notice
        self._retry = retry
        self._lent_session = session
        self._opened: Xrpc | None = None

    async def __aenter__(self) -> Self:
        if self._opened is not None:
            raise RuntimeError("the client is already open")
        session = self._lent_session or aiohttp.ClientSession(
            headers={"User-Agent": f"atcr-hold/{__version__}"}, cookie_jar=aiohttp.DummyCookieJar()
        )
        self._opened = Xrpc(session, self._base, self._tokens, self._did, self._retry)
        self._part_slots = asyncio.Semaphore(PARTS_AT_ONCE)
        return self

    async def __aexit__(self, *_: object) -> None:
        session, self._opened = self._xrpc.session, None
        if session is not self._lent_session:
            await session.close()

    @property
    def _xrpc(self) -> Xrpc:
        if self._opened is None:
            raise RuntimeError("use the client inside `async with`")
        return self._opened

    async def hold_did(self) -> str:
        return await self._xrpc.did()

    async def caller_did(self) -> str | None:
        """The user whom this client's tokens stand for, or None if it has none."""
        return await self._xrpc.caller()

    @property
    def uses_access_token(self) -> bool:
        return isinstance(self._tokens, FixedToken) and self._tokens.is_access_token

    async def get_caller(self) -> Caller:
        """The caller's images are named `registry/name/repository`."""
        return Caller.parse(await self.query("getCaller"))

    async def query(self, method: str, params: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """GET a method. A name without dots is one of io.atcr.hold, and values of None are left out."""
        return await self._xrpc.call(method, params=params)

    async def procedure(
        self, method: str, body: Mapping[str, Any] | None = None, *, patience: float | None = PATIENCE
    ) -> dict[str, Any]:
        """POST a method. `patience` is how many seconds the hold may stay silent."""
        return await self._xrpc.call(method, body=body or {}, patience=patience)

    async def paginate(
        self, method: str, field: str, params: Mapping[str, Any] | None = None
    ) -> AsyncIterator[Any]:
        """The items of the list `field`, over all pages of a query that has a cursor."""
        params = dict(params or {})
        while True:
            page = await self.query(method, params)
            for item in list_in(page, field):
                yield item
            if not page.get("cursor"):
                return
            if page["cursor"] == params.get("cursor"):
                raise TransportError(f"{method} gave the same cursor twice")
            params["cursor"] = page["cursor"]

    async def _uri(self, digest: str, owner: str | None) -> str:
        return f"at://{await self._user(owner)}/io.atcr.manifest/{hex_of(digest)}"

    async def _user(self, named: str | None) -> str:
        user = named or await self.caller_did()
        if user is None:
            raise ClientError("not signed in: this needs a key or token, or the DID of a user")
        return user


def list_in(reply: Mapping[str, Any], field: str) -> list[Any]:
    items = reply.get(field)
    if not isinstance(items, list):
        raise TransportError(f"the hold sent a reply with no list {field!r}")
    return items
