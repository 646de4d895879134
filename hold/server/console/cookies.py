"""The console's cookies, and the form tokens that go with them. Replicas share the secret."""

import base64
import hmac
from typing import NamedTuple

import orjson
from aiohttp import web

from hold.base.clock import SECOND
from hold.base.quantities import Duration
from hold.protocol.identity.tokens import base64url

SESSION = "hold_session"
BROWSER = "hold_browser"
"""Tells browsers apart before they sign in."""
NOTICE = "hold_notice"

_MAX_NOTICE_BYTES = 2000


class Notice(NamedTuple):
    """A message that the next page shows once. `secret` is a value for the user to copy, such as a new token.

    The notice travels in a cookie, so the console does not have to store the secret.
    """

    text: str
    secret: str | None = None


class Cookies:
    def __init__(self, secret: bytes, *, secure: bool) -> None:
        self._secret = secret
        self._secure = secure
        # With this prefix, a sibling domain cannot plant a cookie.
        self._prefix = "__Host-" if secure else ""

    def get(self, request: web.Request, name: str) -> str:
        value = request.cookies.get(self._prefix + name, "")
        return value if value.isascii() else ""

    def put(self, response: web.StreamResponse, name: str, value: str, lifetime: Duration) -> None:
        # Lax, because an authorization server or a checkout sends the browser back from another site.
        response.set_cookie(
            self._prefix + name,
            value,
            max_age=lifetime // SECOND,
            httponly=True,
            samesite="Lax",
            secure=self._secure,
        )

    def form_token(self, cookie: str) -> str:
        return self._sign(f"form {cookie}")

    def seal(self, notice: Notice) -> str:
        text = notice.text.encode(errors="replace")[:_MAX_NOTICE_BYTES].decode(errors="ignore")
        payload = base64url(orjson.dumps([text, notice.secret]))
        return f"{payload}.{self._sign(f'notice {payload}')}"

    def unseal(self, sealed: str) -> Notice | None:
        payload, _, signature = sealed.partition(".")
        if not hmac.compare_digest(signature, self._sign(f"notice {payload}")):
            return None
        return Notice(*orjson.loads(base64.urlsafe_b64decode(payload + "==")))

    def _sign(self, text: str) -> str:
        return hmac.digest(self._secret, text.encode(), "sha256").hex()
