"""The lists of repositories, tags and referrers."""

import re

from aiohttp import web

from hold.accounts.owner_names import OwnerNames
from hold.accounts.token_scopes import TokenScopes
from hold.base.digest import parse_digest
from hold.base.errors import BadRequest
from hold.images.manifests.document import OCI_INDEX
from hold.images.repositories.reading import RepositoryReader
from hold.server.registry.bearer_tokens import CATALOG
from hold.server.registry.gate import Admitted, Gate
from hold.server.registry.headers import next_page
from hold.server.responses import json_response

MOST_PER_PAGE = 10_000
"""Also the size of a page that was not asked for, as not every client follows a link to the next."""


async def catalog(
    request: web.Request, gate: Gate, owner_names: OwnerNames, scopes: TokenScopes
) -> web.Response:
    login, limit = await gate.identify(request), _page_size(request)
    gate.require_reader(login, CATALOG)
    reach = scopes.reading(login.token)
    names: list[str] = []
    async for name, place in owner_names.catalog(_last(request)):
        if len(names) > limit:
            break
        if await reach.covers(place):
            names.append(name)
    return json_response({"repositories": names[:limit]}, headers=_link(request, names, limit))


async def list_tags(call: Admitted, reader: RepositoryReader) -> web.Response:
    limit = _page_size(call.request)
    tags = await reader.tags_after(call.place, _last(call.request), limit + 1)
    return json_response({"name": call.name, "tags": tags[:limit]}, headers=_link(call.request, tags, limit))


async def list_referrers(call: Admitted, reader: RepositoryReader) -> web.Response:
    request = call.request
    # A media type has no space, so one that seems to was sent with a bare plus sign.
    artifact_type = request.query.get("artifactType", "").replace(" ", "+") or None
    subject = parse_digest(request.match_info["digest"])
    entries, more_after = await reader.referrers(call.place, subject, artifact_type, _last(request))
    headers = next_page(request.rel_url, more_after) | (
        {"OCI-Filters-Applied": "artifactType"} if artifact_type else {}
    )
    response = json_response(
        {"schemaVersion": 2, "mediaType": OCI_INDEX, "manifests": entries}, headers=headers
    )
    response.content_type = OCI_INDEX
    return response


def _page_size(request: web.Request) -> int:
    text = request.query.get("n") or str(MOST_PER_PAGE)
    if not re.fullmatch("[0-9]{1,30}", text):
        raise BadRequest("InvalidRequest", f"n must be a number that is not negative, not {text[:40]!r}")
    return min(int(text), MOST_PER_PAGE)


def _last(request: web.Request) -> str:
    text = request.query.get("last", "")
    if not (text.isascii() and text.isprintable()):
        raise BadRequest("InvalidRequest", "last must be an entry of an earlier page")
    return text


def _link(request: web.Request, found: list[str], limit: int) -> dict[str, str]:
    return next_page(request.rel_url, found[limit - 1] if limit and found[limit:] else None)
