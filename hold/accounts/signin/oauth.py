"""Signing in by ATProto OAuth, as a public client that asks for identity alone and keeps no token.

A sign-in attempt is stored in the database, under a hash of its OAuth `state` and the browser's cookie. So only the
browser that began it can finish it, and only once, but on any replica.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

import orjson
from yarl import URL

from hold.accounts.signin.authority import Authorities, sign_in_failed
from hold.accounts.signin.known_handles import KnownHandles, note_handle
from hold.accounts.signin.proofs import new_dpop_key, pkce_challenge
from hold.accounts.signin.sessions import Sessions, hash_of, new_secret
from hold.backends.db.base import Database
from hold.base.clock import MINUTE, Clock
from hold.base.did import Did

METADATA_PATH = "/oauth-client-metadata.json"
CALLBACK_PATH = "/oauth/callback"
SCOPE = "atproto"
ATTEMPT_LIFETIME = 15 * MINUTE

_LOOPBACK_HOSTS = {"localhost": "127.0.0.1", "127.0.0.1": "127.0.0.1", "::1": "::1"}


@dataclass(frozen=True)
class Client:
    id: str
    redirect_uri: str


def client_at(public_url: str) -> Client | None:
    """Returns None for a plain HTTP URL that is not loopback, because ATProto OAuth allows no client there."""
    url = URL(public_url)
    if url.scheme == "https":
        return Client(public_url + METADATA_PATH, public_url + CALLBACK_PATH)
    if url.host not in _LOOPBACK_HOSTS:
        return None
    # A loopback client has no metadata document: its id carries the metadata as a query. Its redirect URI must use
    # an IP address, not the name localhost.
    redirect_uri = str(url.with_host(_LOOPBACK_HOSTS[url.host]).with_path(CALLBACK_PATH))
    return Client(
        f"http://localhost?{urlencode({'redirect_uri': redirect_uri, 'scope': SCOPE})}", redirect_uri
    )


@dataclass(frozen=True)
class _Attempt:
    did: Did
    handle: str | None
    issuer: str
    verifier: str
    dpop_key: str
    nonce: str | None
    destination: str


@dataclass(frozen=True)
class OAuth:
    db: Database
    clock: Clock
    authorities: Authorities
    known_handles: KnownHandles
    sessions: Sessions
    client: Client | None

    def metadata(self) -> dict[str, Any]:
        client = self._require_client()
        return {
            "client_id": client.id,
            "client_name": f"Hold at {URL(self.sessions.public_url).host}",
            "client_uri": self.sessions.public_url,
            "application_type": "web",
            "redirect_uris": [client.redirect_uri],
            "grant_types": ["authorization_code"],
            "response_types": ["code"],
            "scope": SCOPE,
            "token_endpoint_auth_method": "none",
            "dpop_bound_access_tokens": True,
        }

    async def begin(self, account: str, browser: str, destination: str) -> str:
        """`account` is a handle or DID. Returns the address to send the browser to."""
        client = self._require_client()
        did, handle = await self.known_handles.identify(account)
        authority = await self.authorities.of(did)
        state, verifier, dpop_key = new_secret(), new_secret(), new_dpop_key()
        request = {
            "client_id": client.id,
            "redirect_uri": client.redirect_uri,
            "response_type": "code",
            "scope": SCOPE,
            "state": state,
            "code_challenge": pkce_challenge(verifier),
            "code_challenge_method": "S256",
            "login_hint": handle or did,
        }
        answer, nonce = await self.authorities.post(authority.push_url, request, dpop_key, None)
        request_uri = answer.get("request_uri")
        if not isinstance(request_uri, str):
            raise sign_in_failed(f"{authority.issuer} gave no request_uri")
        attempt = _Attempt(did, handle, authority.issuer, verifier, dpop_key, nonce, destination)
        async with self.db.write() as tx:
            await tx.run(
                "INSERT INTO oauth_attempts (hash, attempt, expires_at) VALUES ($1, $2, $3)",
                _key(state, browser),
                orjson.dumps(attempt).decode(),
                self.clock.now() + ATTEMPT_LIFETIME,
            )
        return str(URL(authority.authorize_url).update_query(client_id=client.id, request_uri=request_uri))

    async def is_waiting(self, state: str, browser: str) -> bool:
        return bool(await self.db.one("SELECT 1 FROM oauth_attempts WHERE hash = $1", _key(state, browser)))

    async def finish(self, callback: Mapping[str, str], browser: str) -> tuple[str, str]:
        """Returns the new session's secret, and the destination that `begin` was given."""
        client = self._require_client()
        attempt = await self._take(callback.get("state", ""), browser)
        if callback.get("iss") != attempt.issuer:
            raise sign_in_failed("the answer is not from the server that was asked")
        if "code" not in callback:
            cause = callback.get("error_description") or callback.get("error", "no reason was given")
            raise sign_in_failed(f"the sign-in was not approved: {cause[:200]}")
        authority = await self.authorities.of(attempt.did)
        if authority.issuer != attempt.issuer:
            raise sign_in_failed(f"{attempt.issuer} is no longer the authorization server of {attempt.did}")
        request = {
            "client_id": client.id,
            "redirect_uri": client.redirect_uri,
            "grant_type": "authorization_code",
            "code": callback["code"],
            "code_verifier": attempt.verifier,
        }
        tokens, _ = await self.authorities.post(authority.token_url, request, attempt.dpop_key, attempt.nonce)
        # A server can put any DID in `sub`. This server is only known to speak for the DID that began the attempt.
        if tokens.get("sub") != attempt.did:
            raise sign_in_failed(f"the account that was approved is not {attempt.handle or attempt.did}")
        if SCOPE not in str(tokens.get("scope")).split():
            raise sign_in_failed(f"{attempt.issuer} did not grant the scope {SCOPE}")
        async with self.db.write() as tx:
            if attempt.handle:
                await note_handle(tx, attempt.did, attempt.handle)
            return await self.sessions.open_within(tx, attempt.did, "oauth"), attempt.destination

    async def prune(self) -> None:
        async with self.db.write() as tx:
            await tx.run("DELETE FROM oauth_attempts WHERE expires_at <= $1", self.clock.now())

    async def _take(self, state: str, browser: str) -> _Attempt:
        stored = None
        if await self.is_waiting(state, browser):  # read first, so that a wrong guess takes no write lock
            async with self.db.write() as tx:
                stored = await tx.value(
                    "DELETE FROM oauth_attempts WHERE hash = $1 AND expires_at > $2 RETURNING attempt",
                    _key(state, browser),
                    self.clock.now(),
                )
        if stored is None:
            raise sign_in_failed("this sign-in has expired, or was begun in another browser: start again")
        return _Attempt(**orjson.loads(stored))

    def _require_client(self) -> Client:
        if self.client is None:
            raise sign_in_failed("signing in with a handle needs an HTTPS server.public_url: use hold login")
        return self.client


def _key(state: str, browser: str) -> str:
    return hash_of(hash_of(state) + browser)
