"""Downloading, uploading and deleting blobs."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import UUID

from aiohttp import web

from hold.accounts.token_scopes import TokenScopes
from hold.base.digest import ALGORITHMS, Digest, is_digest, parse_digest
from hold.base.errors import BadRequest, HoldError
from hold.base.quantities import NO_BYTES, Size
from hold.images.repositories.reading import RepositoryReader
from hold.images.repositories.writing import RepositoryWriter
from hold.images.uploads.service import Uploads
from hold.images.uploads.sessions import UploadSessions, WrongOffset
from hold.records.blob_lifetime.open_uploads import Upload
from hold.server.blob_responses import BlobSender, client_has, wanted_span
from hold.server.registry.bodies import body_of
from hold.server.registry.gate import Admitted, Gate
from hold.server.registry.headers import DIGEST, warning
from hold.settings.model import RegistrySettings
from hold.settings.storage import StorageSettings


async def get_blob(
    call: Admitted, reader: RepositoryReader, sender: BlobSender, storage: StorageSettings
) -> web.StreamResponse:
    request, digest = call.request, _digest(call)
    is_check, actor = request.method == "HEAD", call.login.actor
    is_owner = actor is not None and actor.did == call.place.owner
    size = await reader.blob_size(call.place, digest, actor if is_check and is_owner else None)
    if is_check or client_has(request, digest):
        return await sender.send(request, digest, size, None, {DIGEST: digest})
    span = wanted_span(request, digest, size)
    # Whoever has a presigned URL can read all of the blob, whatever range they asked for.
    metered = Size(len(span)) if span and storage.is_served_by_the_hold else size
    headers = {DIGEST: digest, **warning(await reader.meter(call.place, digest, metered, call.puller))}
    if storage.is_served_by_the_hold:
        return await sender.send(request, digest, size, span, headers)
    location = await sender.store.download_url(digest, "GET")
    return web.Response(status=307, headers={**headers, "Location": location, "Cache-Control": "no-store"})


async def delete_blob(call: Admitted, writer: RepositoryWriter) -> web.Response:
    await writer.delete_blob(call.place, _digest(call))
    return web.Response(status=202)


async def start_upload(
    call: Admitted,
    gate: Gate,
    scopes: TokenScopes,
    reader: RepositoryReader,
    sessions: UploadSessions,
    settings: RegistrySettings,
) -> web.Response:
    query = call.request.query
    if query.get("digest-algorithm", ALGORITHMS[0]) not in ALGORITHMS:
        raise BadRequest("InvalidDigest", f"digest-algorithm is one of {', '.join(ALGORITHMS)}")
    if is_digest(digest := query.get("mount", "")):
        # Whatever is wrong with the source, the client can still upload the blob.
        if await _may_mount(call, gate, scopes, reader, digest) and await sessions.mount(call.place, digest):
            return _created(call, digest)
    elif "digest" in query:
        digest = parse_digest(query["digest"])
        await sessions.upload_whole(call.place, digest, body_of(call.request, settings))
        return _created(call, digest)
    return web.Response(status=202, headers=_progress(call, await sessions.start(call.place), NO_BYTES))


async def upload_status(call: Admitted, uploads: Uploads, sessions: UploadSessions) -> web.Response:
    upload = await _upload(call, uploads)
    return web.Response(status=204, headers=_progress(call, upload, await sessions.received(upload)))


async def upload_chunk(
    call: Admitted, uploads: Uploads, sessions: UploadSessions, settings: RegistrySettings
) -> web.Response:
    upload = await _upload(call, uploads)
    with _saying_where_to_go_on(call, upload):
        received = await sessions.append(upload, body_of(call.request, settings))
    return web.Response(status=202, headers=_progress(call, upload, received))


async def finish_upload(
    call: Admitted, uploads: Uploads, sessions: UploadSessions, settings: RegistrySettings
) -> web.Response:
    upload, digest = await _upload(call, uploads), parse_digest(call.request.query.get("digest", ""))
    with _saying_where_to_go_on(call, upload):
        await sessions.finish(upload, digest, body_of(call.request, settings))
    return _created(call, digest)


async def cancel_upload(call: Admitted, uploads: Uploads) -> web.Response:
    await uploads.abort(await _upload(call, uploads))
    return web.Response(status=204)


async def _may_mount(
    call: Admitted, gate: Gate, scopes: TokenScopes, reader: RepositoryReader, digest: Digest
) -> bool:
    token = call.login.token
    with suppress(HoldError):
        if source := call.request.query.get("from"):
            place = await gate.place_of(call.request, source)
            await scopes.require(token, place, to_read=True)
            await reader.blob_size(place, digest)
            return True
        await reader.downloads.size_for(digest, None)
        return await scopes.may_read_blob(token, call.place.owner, digest)
    return False


@contextmanager
def _saying_where_to_go_on(call: Admitted, upload: Upload) -> Iterator[None]:
    try:
        yield
    except WrongOffset as error:
        error.headers = _progress(call, upload, error.received)
        raise


def _digest(call: Admitted) -> Digest:
    return parse_digest(call.request.match_info["digest"])


async def _upload(call: Admitted, uploads: Uploads) -> Upload:
    upload_id = call.request.match_info["upload"].replace("-", "")
    return await uploads.find(
        upload_id if upload_id.isascii() and upload_id.isalnum() else "", call.writer, call.place.repository
    )


def _progress(call: Admitted, upload: Upload, received: Size) -> dict[str, str]:
    uuid = str(UUID(upload.id))
    return {
        "Location": call.path(f"blobs/uploads/{uuid}"),
        "Range": f"0-{max(0, received - 1)}",
        "Docker-Upload-UUID": uuid,
    }


def _created(call: Admitted, digest: Digest) -> web.Response:
    return web.Response(status=201, headers={"Location": call.path(f"blobs/{digest}"), DIGEST: digest})
