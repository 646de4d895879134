"""Where the client gets its service-auth tokens. It asks once for each request."""

import inspect
import time
from collections.abc import Awaitable, Callable
from typing import Protocol

from hold.base.clock import MINUTE, SECOND
from hold.base.did import Did
from hold.base.quantities import Instant
from hold.protocol.identity.tokens import ACCESS_TOKEN_PREFIX, mint_token
from hold.protocol.repo.keys import PrivateKey

_LIFETIME = 5 * MINUTE  # room for a clock that runs behind the hold's


class TokenSource(Protocol):
    async def token(self, audience: str, method: str) -> str:
        """A JWT for the hold whose DID is `audience`, good for the XRPC method named."""


class KeyTokens:
    """Signs a token for each call. `issuer` defaults to the key's did:key, and may be any DID that signs with it."""

    def __init__(
        self, key: PrivateKey, *, issuer: str | None = None, now: Callable[[], float] = time.time
    ) -> None:
        self._key = key
        self._issuer = None if issuer is None else Did(issuer)  # The hold checks it.
        self._now = now

    async def token(self, audience: str, method: str) -> str:
        now = Instant(int(self._now() * SECOND))
        return mint_token(
            self._key, audience=audience, now=now, issuer=self._issuer, method=method, lifetime=_LIFETIME
        )


class FixedToken:
    """One token for every call, as an AppView has for each user. It may also be an access token."""

    def __init__(self, token: str) -> None:
        self._token = token.strip()
        self.is_access_token = self._token.startswith(ACCESS_TOKEN_PREFIX)

    async def token(self, audience: str, method: str) -> str:
        return self._token


class CallbackTokens:
    """Calls a plain or asynchronous function with the audience and the method."""

    def __init__(self, callback: Callable[[str, str], str | Awaitable[str]]) -> None:
        self._callback = callback

    async def token(self, audience: str, method: str) -> str:
        token = self._callback(audience, method)
        return await token if inspect.isawaitable(token) else token
