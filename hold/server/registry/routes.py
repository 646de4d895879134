"""Every route of the registry API, and the action that each needs."""

import re
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any, Concatenate, NamedTuple

from aiohttp import web

from hold.base.errors import HoldError, NotFound, Unauthenticated
from hold.policy.quota.budget import QuotaExceeded
from hold.server.registry import blobs, listings, login, manifests
from hold.server.registry.bearer_tokens import CATALOG, Action, scope_for
from hold.server.registry.bodies import let_a_proxy_finish
from hold.server.registry.errors import API_VERSION, error_response
from hold.server.registry.gate import Gate
from hold.server.services import Services
from hold.server.traffic import ERROR_FORMAT
from hold.settings.server import ServerSettings

_ANY_PATH = "/v2/{rest:(?s:.*)}"
_HOST = re.compile(r"[A-Za-z0-9.:\[\]_-]{1,255}")


class Operation(NamedTuple):
    """With an action, the handler is given an `Admitted`. With none, it is given the request, and checks it itself."""

    action: Action | None
    handler: Callable[Concatenate[Any, ...], Awaitable[web.StreamResponse]]


def _reading(action: Action | None, handler: Any) -> dict[str, Operation]:
    return dict.fromkeys(("GET", "HEAD"), Operation(action, handler))


_START_UPLOAD = {"POST": Operation("push", blobs.start_upload)}
ROUTES: Mapping[str, Mapping[str, Operation]] = {
    "/v2": _reading(None, login.ping),
    "/v2/": _reading(None, login.ping),
    "/v2/token": dict.fromkeys(("GET", "POST"), Operation(None, login.issue_token)),
    "/v2/_catalog": _reading(None, listings.catalog),
    "/v2/{name:.+}/manifests/{reference}": {
        **_reading("pull", manifests.get_manifest),
        "PUT": Operation("push", manifests.put_manifest),
        "DELETE": Operation("delete", manifests.delete_manifest),
    },
    "/v2/{name:.+}/blobs/uploads": _START_UPLOAD,
    "/v2/{name:.+}/blobs/{digest}": {
        **_reading("pull", blobs.get_blob),
        "DELETE": Operation("delete", blobs.delete_blob),
    },
    "/v2/{name:.+}/blobs/uploads/": _START_UPLOAD,
    "/v2/{name:.+}/blobs/uploads/{upload}": {
        **_reading("push", blobs.upload_status),
        "PATCH": Operation("push", blobs.upload_chunk),
        "PUT": Operation("push", blobs.finish_upload),
        "DELETE": Operation("push", blobs.cancel_upload),
    },
    "/v2/{name:.+}/tags/list": _reading("pull", listings.list_tags),
    "/v2/{name:.+}/referrers/{digest}": _reading("pull", listings.list_referrers),
    _ANY_PATH: {},
}


class _WrongMethod(HoldError):
    status = 405


def add_registry(
    application: web.Application, gate: Gate, services: Services, server: ServerSettings
) -> None:
    for path, operations in ROUTES.items():
        bound = {
            method: each._replace(handler=services.bind(each.handler)) for method, each in operations.items()
        }
        application.router.add_route("*", path, partial(_answer, gate, server, bound))


def add_refusal(application: web.Application) -> None:
    """In place of the API, so that a container tool can say why it is not there."""

    async def refuse(request: web.Request) -> web.Response:
        request[ERROR_FORMAT] = error_response
        raise NotFound("NotFound", "this hold has its registry API turned off (registry.enabled)")

    application.router.add_route("*", _ANY_PATH, refuse)


async def _answer(
    gate: Gate, server: ServerSettings, operations: Mapping[str, Operation], request: web.Request
) -> web.StreamResponse:
    request[ERROR_FORMAT] = error_response
    if not operations:
        raise NotFound("NotFound", "the registry API has nothing at this address")
    if request.method not in operations:
        allowed = ", ".join(operations)
        raise _WrongMethod("InvalidRequest", f"this address takes {allowed}", headers={"Allow": allowed})
    (action, handler), name = operations[request.method], request.match_info.get("name", "")
    try:
        response = await handler(await gate.admit(request, name, action) if action else request)
    except Unauthenticated as error:
        error.headers = {"WWW-Authenticate": _challenge(request, server, error, name, action)}
        raise
    except QuotaExceeded:
        await let_a_proxy_finish(request)
        raise
    if not response.prepared:
        response.headers.update(API_VERSION)
    return response


def _challenge(
    request: web.Request, server: ServerSettings, error: Unauthenticated, name: str, action: Action | None
) -> str:
    """With no public URL, the hold has only the client's word for how it is reached."""
    host = request.headers.get("Host", "")
    origin = server.url if server.public_url or not _HOST.fullmatch(host) else f"http://{host}"
    fields = {"realm": f"{origin}/v2/token", "service": origin.partition("://")[2]}
    if action or request.path.endswith(CATALOG):
        # A push starts by asking whether a blob is there, and ORAS keeps the token that it gets then.
        may_start_a_push = request.method == "HEAD" and "digest" in request.match_info
        fields["scope"] = scope_for(name or CATALOG, "push" if may_start_a_push else action or "pull")
    if error.name != "AuthRequired":  # Given an error here, Docker would not print how to log in.
        fields["error"] = "insufficient_scope" if error.name == "InsufficientScope" else "invalid_token"
    return "Bearer " + ",".join(f'{key}="{value}"' for key, value in fields.items())
