"""Finding and talking to a DID's OAuth authorization server, which is called its "authority" here.

The DID's owner chooses every address that is used here, so none of them can be trusted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import urlencode

from yarl import URL

from hold.accounts.signin.proofs import dpop_proof
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import BadRequest, HoldError, Unavailable
from hold.base.quantities import KB
from hold.protocol.identity.outbound import Outbound, OutboundError, Reply
from hold.protocol.identity.resolver import DidResolver, ResolutionError

_MAX_REPLY_BYTES = 64 * KB
_ENDPOINTS = ("pushed_authorization_request_endpoint", "authorization_endpoint", "token_endpoint")


class Authority(NamedTuple):
    issuer: str
    push_url: str
    authorize_url: str
    token_url: str


def sign_in_failed(cause: str, *, temporary: bool = False) -> HoldError:
    return (Unavailable if temporary else BadRequest)("SignInFailed", cause)


@dataclass(frozen=True)
class Authorities:
    outbound: Outbound
    resolver: DidResolver
    clock: Clock

    async def of(self, did: Did) -> Authority:
        """From the DID's document to its PDS, and from there to the server that the PDS names."""
        try:
            pds = (await self.resolver.resolve(did, fresh=True)).pds_url
        except ResolutionError as error:
            raise sign_in_failed(str(error), temporary=error.temporary) from None
        if pds is None:
            raise sign_in_failed(f"{did} has no PDS to sign in with; a key uses hold login")
        pds = self._origin(pds)
        resource = await self._get(f"{pds}/.well-known/oauth-protected-resource")
        servers = resource.get("authorization_servers")
        if (
            self._origin(resource.get("resource")) != pds
            or not isinstance(servers, list)
            or len(servers) != 1
        ):
            raise sign_in_failed(f"{pds} does not name one authorization server for itself")
        issuer = self._origin(servers[0])
        metadata = await self._get(f"{issuer}/.well-known/oauth-authorization-server")
        if metadata.get("issuer") != issuer:
            raise sign_in_failed(f"the authorization server at {issuer} calls itself something else")
        return Authority(issuer, *(str(self._url(metadata.get(name))) for name in _ENDPOINTS))

    async def post(
        self, url: str, fields: Mapping[str, str], dpop_key: str, nonce: str | None
    ) -> tuple[dict[str, Any], str | None]:
        """Returns the answer and the server's latest DPoP nonce. Retries once if the server demands a new nonce."""
        for _ in range(2):
            headers = {
                "Content-Type": "application/x-www-form-urlencoded",
                "DPoP": dpop_proof(dpop_key, url, nonce, self.clock.now()),
            }
            reply, answer = await self._request("POST", url, headers, urlencode(fields).encode())
            nonce = _printable(reply.headers.get("DPoP-Nonce")) or nonce
            if answer.get("error") != "use_dpop_nonce":
                break
        if reply.status not in (HTTPStatus.OK, HTTPStatus.CREATED):
            cause = str(answer.get("error_description") or answer.get("error") or reply.status)[:200]
            raise sign_in_failed(f"{URL(url).host} refused the sign-in: {cause}", temporary=reply.is_outage)
        return answer, nonce

    async def _get(self, url: str) -> dict[str, Any]:
        reply, answer = await self._request("GET", url, {}, None)
        if reply.status != HTTPStatus.OK:
            cause = f"{URL(url).host} offers no OAuth sign-in: it answered {reply.status}"
            raise sign_in_failed(cause, temporary=reply.is_outage)
        return answer

    async def _request(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes | None
    ) -> tuple[Reply, dict[str, Any]]:
        """A reply that is not a JSON object counts as an empty one."""
        try:
            reply = await self.outbound.request(
                method, url, headers=headers, body=body, max_bytes=_MAX_REPLY_BYTES
            )
        except OutboundError as error:
            raise sign_in_failed(str(error), temporary=error.temporary) from None
        try:
            answer = reply.json()
        except OutboundError:
            answer = None
        return reply, answer if isinstance(answer, dict) else {}

    def _url(self, text: object) -> URL:
        """The browser is redirected to one of these URLs, bypassing `Outbound`, so the scheme is checked here too."""
        schemes = ("https", "http") if self.outbound.allow_private else ("https",)
        try:
            url = URL(text if isinstance(text, str) else "")
            if url.scheme in schemes and url.host:
                return url
        except ValueError:
            pass
        raise sign_in_failed(f"the account's server gave {str(text)[:100]!r} where an HTTPS address belongs")

    def _origin(self, text: object) -> str:
        return str(self._url(text).origin())


def _printable(text: str | None) -> str | None:
    return text if text and text.isascii() and text.isprintable() else None
