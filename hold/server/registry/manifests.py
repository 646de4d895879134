"""Pulling, pushing and deleting manifests."""

from contextlib import suppress

from aiohttp import web

from hold.accounts.token_scopes import TokenScopes
from hold.base.digest import algorithm_of, digest_of, parse_digest
from hold.base.errors import BadRequest, NotFound, Unavailable
from hold.base.image_names import is_tag
from hold.images.manifests.document import MANIFEST_TYPES
from hold.images.repositories.reading import RepositoryReader
from hold.images.repositories.writing import RepositoryWriter
from hold.images.uploads.service import wrong_digest
from hold.policy.pulls.limiter import PullLimiter
from hold.records.blob_lifetime.states import LARGEST_METADATA
from hold.server.blob_responses import client_has, etag_of
from hold.server.registry.bodies import read_at_most
from hold.server.registry.gate import Admitted
from hold.server.registry.headers import DIGEST, warning
from hold.server.responses import BLOB_HEADERS
from hold.server.traffic import Traffic
from hold.settings.model import RegistrySettings

MOST_TAGS_AT_ONCE = 100


def is_acceptable(media_type: str, accept: str) -> bool:
    """A client that names no type of manifest, such as a script, takes any."""
    wanted: set[str] = set()
    refused: set[str] = set()
    for entry in accept.lower().split(","):
        name, *parameters = (part.replace(" ", "") for part in entry.split(";"))
        is_refusal = any(each.rstrip("0").rstrip(".") in ("q=0", "q=") for each in parameters)
        (refused if is_refusal else wanted).add(name)
    is_choosy = any(name.startswith(("application/vnd.oci.", "application/vnd.docker.")) for name in wanted)
    return media_type not in refused and (
        not is_choosy or bool(wanted & {media_type, "*/*", "application/*"})
    )


async def get_manifest(
    call: Admitted, reader: RepositoryReader, pulls: PullLimiter, traffic: Traffic
) -> web.Response:
    request = call.request
    document = await reader.manifest(call.place, _existing_reference(call))
    if not is_acceptable(document.media_type, ",".join(request.headers.getall("Accept", ()))):
        raise NotFound(
            "ManifestNotFound", f"the manifest is a {document.media_type}, which Accept does not list"
        )
    headers = BLOB_HEADERS | {
        "Content-Type": document.media_type,
        "ETag": etag_of(document.digest),
        "Cache-Control": "no-cache",
        "Vary": "Accept",
        DIGEST: document.digest,
    }
    is_unchanged, admission = client_has(request, document.digest), None
    if request.method == "GET" and not is_unchanged:
        admission, warnings = await reader.pull(call.place, document, call.puller, traffic.closing)
        headers |= warning([*warnings, admission.reminder] if admission and admission.reminder else warnings)
    if admission:
        headers |= admission.headers
    else:
        with suppress(Unavailable):
            headers |= (await pulls.status(call.puller)).headers
    return (
        web.Response(status=304, headers=headers)
        if is_unchanged
        else web.Response(body=document.data, headers=headers)
    )


async def put_manifest(
    call: Admitted, writer: RepositoryWriter, scopes: TokenScopes, settings: RegistrySettings
) -> web.Response:
    request, reference = call.request, call.request.match_info["reference"]
    claimed = parse_digest(reference) if ":" in reference else None
    more_tags = list(dict.fromkeys(request.query.getall("tag", ())))
    tags = more_tags if claimed else list(dict.fromkeys([reference, *more_tags]))
    _check_tags(tags)
    data = await read_at_most(request, LARGEST_METADATA, "a manifest", settings)
    digest = digest_of(data, algorithm_of(claimed or ""))
    if claimed and digest != claimed:
        raise wrong_digest(digest, claimed)
    document, push = incoming = writer.parse(call.place, digest, data, tags)
    if request.content_type in MANIFEST_TYPES and request.content_type != document.media_type:
        raise BadRequest(
            "InvalidManifest", f"the manifest is a {document.media_type}, not a {request.content_type}"
        )
    await scopes.admit_push(call.login.token, push, [blob.digest for blob in push.blobs if blob.foreign])
    headers = {"Location": call.path(f"manifests/{digest}"), DIGEST: digest}
    headers |= warning(await writer.push(call.writer, incoming))
    headers |= {"OCI-Subject": document.subject} if document.subject else {}
    headers |= {"OCI-Tag": ", ".join(more_tags)} if more_tags else {}
    return web.Response(status=201, headers=headers)


async def delete_manifest(call: Admitted, writer: RepositoryWriter) -> web.Response:
    reference = _existing_reference(call)
    if ":" in reference:
        await writer.delete_manifest(call.writer, call.place, parse_digest(reference))
    else:
        await writer.delete_tag(call.place, reference)
    return web.Response(status=202)


def _existing_reference(call: Admitted) -> str:
    reference = call.request.match_info["reference"]
    if ":" in reference:
        return parse_digest(reference)
    if not is_tag(reference):
        raise NotFound("ManifestNotFound", _not_a_tag(reference))
    return reference


def _check_tags(tags: list[str]) -> None:
    if len(tags) > MOST_TAGS_AT_ONCE:
        raise BadRequest("InvalidManifest", f"one request can give at most {MOST_TAGS_AT_ONCE} tags")
    for tag in tags:
        if not is_tag(tag):
            raise BadRequest("InvalidManifest", _not_a_tag(tag))


def _not_a_tag(text: str) -> str:
    return f"{text[:80]!r} is not a tag: up to 128 letters, digits and . _ -, such as v1.2"
