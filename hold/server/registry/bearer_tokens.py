"""The short-lived tokens of Docker's token flow, and the scopes that they are asked for.

A token says who logged in, and what they asked to do. Whether they may is decided at each request, so a revocation
or a removal takes effect at once. Nothing is stored, and replicas share the secret.
"""

import base64
import hmac
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple, get_args

import orjson

from hold.base.clock import MINUTE
from hold.base.did import Did
from hold.base.errors import BadRequest, Unauthenticated
from hold.base.image_names import is_path
from hold.base.quantities import Instant
from hold.protocol.identity.tokens import base64url

Action = Literal["pull", "push", "delete"]
Scopes = Mapping[str, frozenset[str]]
"""The actions for each image name, and for CATALOG."""

PREFIX = "holdb."
LIFETIME = 15 * MINUTE
MOST_SCOPES = 16
CATALOG = "_catalog"

_ACTIONS = frozenset(get_args(Action))


def parse_scopes(texts: Iterable[str]) -> Scopes:
    """Each text has scopes such as `repository:ci/app:pull,push`, with spaces between. Unknown ones are left out."""
    scopes: dict[str, frozenset[str]] = {}
    for scope in (word for text in texts for word in text.split()):
        kind, _, rest = scope.partition(":")
        name, _, listed = rest.rpartition(":")
        actions = _ACTIONS if "*" in listed.split(",") else _ACTIONS.intersection(listed.split(","))
        if (kind, name) == ("registry", "catalog"):
            name = CATALOG
        elif kind.partition("(")[0] != "repository" or not is_path(name):
            continue
        if actions:
            scopes[name] = scopes.get(name, frozenset()) | actions
        if len(scopes) > MOST_SCOPES:
            raise BadRequest("InvalidRequest", f"a token can have at most {MOST_SCOPES} scopes")
    return scopes


def scope_for(name: str, action: Action) -> str:
    if name == CATALOG:
        return "registry:catalog:*"
    return f"repository:{name}:{'pull,push' if action == 'push' else action}"


class Bearer(NamedTuple):
    user: Did | None
    token_id: str | None
    """The access token that it was issued for, if it was."""
    scopes: Scopes
    expires_at: Instant


class BearerTokens:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def issue(self, bearer: Bearer) -> str:
        scopes = {name: sorted(actions) for name, actions in bearer.scopes.items()}
        payload = base64url(orjson.dumps([bearer.user, bearer.token_id, scopes, bearer.expires_at]))
        return f"{PREFIX}{payload}.{self._sign(payload)}"

    def read(self, text: str, now: Instant) -> Bearer:
        payload, _, signature = text.removeprefix(PREFIX).partition(".")
        if not (text.isascii() and hmac.compare_digest(signature, self._sign(payload))):
            raise Unauthenticated("InvalidToken", "this hold did not issue the bearer token")
        user, token_id, scopes, expires_at = orjson.loads(base64.urlsafe_b64decode(payload + "=="))
        if expires_at <= now:
            raise Unauthenticated("ExpiredToken", "the bearer token has expired: ask for another")
        return Bearer(user, token_id, {name: frozenset(each) for name, each in scopes.items()}, expires_at)

    def _sign(self, payload: str) -> str:
        return base64url(hmac.digest(self._secret, payload.encode(), "sha256"))
