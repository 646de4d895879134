"""Who is calling the registry API, and what they may do in a repository."""

import base64
from dataclasses import dataclass
from typing import NamedTuple

from aiohttp import web

from hold.accounts.access_tokens import AccessToken, Level
from hold.accounts.owner_names import OwnerNames
from hold.base.clock import Clock
from hold.base.errors import Forbidden, Unauthenticated
from hold.base.image_names import split_name
from hold.base.quantities import Instant
from hold.policy.pulls.limiter import Puller
from hold.policy.pulls.rates import NAME_LOOKUPS
from hold.protocol.identity.tokens import ACCESS_TOKEN_PREFIX
from hold.records.crew.access import Actor
from hold.records.ledger.repository_blobs import Place
from hold.server.authenticator import Authenticator
from hold.server.registry import bearer_tokens
from hold.server.registry.bearer_tokens import Action, BearerTokens, Scopes

LOGIN_METHOD = "io.atcr.hold.registryLogin"
"""The `lxm` of a service token that is made for `docker login`."""

_LEVELS: dict[Action, Level] = {"pull": "read", "push": "write", "delete": "delete"}
_HOW_TO_LOG_IN = "run `docker login` with an access token from `hold access-token create` as the password"


class Login(NamedTuple):
    actor: Actor | None = None
    token: AccessToken | None = None
    expires_at: Instant | None = None
    scopes: Scopes | None = None
    """What a bearer token was asked for. None if the request has the credentials themselves."""

    def asked_to(self, action: Action, name: str) -> bool:
        return self.scopes is None or action in self.scopes.get(name, ())


class Admitted(NamedTuple):
    """A request that may do what it asks in one repository."""

    request: web.Request
    login: Login
    name: str
    place: Place
    puller: Puller

    @property
    def writer(self) -> Actor:
        """For a push or a deletion, which nobody is admitted to without a login."""
        assert self.login.actor is not None
        return self.login.actor

    def path(self, rest: str) -> str:
        return f"/v2/{self.name}/{rest}"


@dataclass(frozen=True)
class Gate:
    clock: Clock
    authenticator: Authenticator
    names: OwnerNames
    bearers: BearerTokens

    async def identify(self, request: web.Request) -> Login:
        scheme, _, value = request.headers.get("Authorization", "").strip().partition(" ")
        scheme, value = scheme.lower(), value.strip()
        if scheme == "bearer" and value.startswith(bearer_tokens.PREFIX):
            return await self._resume(value)
        if not scheme:
            return Login()
        return await self.log_in(request, _password(value) if scheme == "basic" else value)

    async def log_in(self, request: web.Request, password: str | None) -> Login:
        """None stands for credentials that are empty, which is how some clients ask as nobody."""
        auth = self.authenticator
        if password is None:
            return Login()
        with auth.counting_failures(request):
            if password.startswith(ACCESS_TOKEN_PREFIX):
                token = await auth.access_tokens.verify(password)
                return Login(await auth.access_tokens.actor(token), token, token.expires_at)
            if not password.startswith("eyJ"):  # how every JWT begins
                raise Unauthenticated(
                    "InvalidToken",
                    f"that is not a token, and the hold takes no other password: {_HOW_TO_LOG_IN}",
                )
            claims = await auth.verify(request, password)
            if not (claims.method == LOGIN_METHOD or auth.is_reusable(claims)):
                raise Unauthenticated("BadLexiconMethod", f"this needs a token whose lxm is {LOGIN_METHOD}")
        return Login(await auth.actor(claims.issuer), None, claims.expires_at)

    def require_reader(self, login: Login, name: str) -> None:
        """`name` is an image's name, or CATALOG."""
        if self.authenticator.access.public:
            return
        if login.actor is None:
            raise Unauthenticated("AuthRequired", f"this hold is private: {_HOW_TO_LOG_IN}")
        _require_scope(login, "pull", name)
        login.actor.require_reader()

    async def admit(self, request: web.Request, name: str, action: Action) -> Admitted:
        split_name(name)
        login = await self.identify(request)
        if action == "pull":
            # A token for pushing is also used to ask whether a blob is there.
            self.require_reader(login._replace(scopes=None) if login.asked_to("push", name) else login, name)
        elif login.actor is None:
            raise Unauthenticated("AuthRequired", f"to {action}, {_HOW_TO_LOG_IN}")
        else:
            _require_scope(login, action, name)
            if login.token:
                login.token.require(_LEVELS[action])
            login.actor.require_writer()
        place = await self.place_of(request, name, to_read=action == "pull")
        if action != "pull" and login.actor and login.actor.did != place.owner:
            raise await self._not_the_owner(login.actor, name, action)
        await self.authenticator.scopes.require(login.token, place, to_read=action == "pull")
        reader = None if login.actor is None or login.actor.is_anonymous else login.actor
        return Admitted(request, login, name, place, self.authenticator.puller(request, reader))

    async def place_of(self, request: web.Request, name: str, *, to_read: bool = False) -> Place:
        owner, repository = split_name(name)
        auth = self.authenticator

        def spend_lookup() -> None:
            auth.request_rates.spend(NAME_LOOKUPS, auth.addresses.client_of(request))

        return Place(await self.names.owner(owner, spend_lookup, to_read=to_read), repository)

    async def _resume(self, text: str) -> Login:
        auth, bearer = self.authenticator, self.bearers.read(text, self.clock.now())
        if bearer.token_id:
            token = await auth.access_tokens.resume(bearer.token_id)
            return Login(await auth.access_tokens.actor(token), token, bearer.expires_at, bearer.scopes)
        return Login(
            await auth.actor(bearer.user) if bearer.user else None, None, bearer.expires_at, bearer.scopes
        )

    async def _not_the_owner(self, actor: Actor, name: str, action: Action) -> Forbidden:
        own = await self.names.name_to_push_as(actor.did)
        advice = (
            f"your images are named like {own}/{split_name(name)[1]}"
            if own
            else f"you have no name here yet, so ask an admin to run `hold crew set {actor.did} --name NAME`"
        )
        return Forbidden("Forbidden", f"only the owner of {name} may {action} there: {advice}")


def _require_scope(login: Login, action: Action, name: str) -> None:
    if not login.asked_to(action, name):
        raise Unauthenticated("InsufficientScope", f"the bearer token was not issued to {action} {name}")


def _password(encoded: str) -> str | None:
    try:
        user, _, password = base64.b64decode(encoded, validate=True).decode().partition(":")
    except ValueError:
        return ""
    return password.strip() if user or password else None
