"""Uploading blobs."""

import re
from collections.abc import Mapping
from typing import Any

from aiohttp import web

from hold.accounts.token_scopes import TokenScopes
from hold.base.digest import parse_digest
from hold.base.errors import BadRequest
from hold.base.quantities import Size
from hold.images.uploads.parts import UploadParts
from hold.images.uploads.service import Uploads
from hold.records.blob_lifetime.open_uploads import Upload
from hold.server.responses import json_response
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output, failing_as

methods = Methods()


@methods("initiateUpload")
async def initiate_upload(call: Call, uploads: Uploads) -> Output:
    return {"uploadId": await uploads.start(await call.user(), call.input["digest"], call.input.get("size"))}


@methods("getPartUploadUrl")
async def get_part_upload_url(call: Call, uploads: Uploads, parts: UploadParts) -> Output:
    upload = await uploads.find(call.input["uploadId"], await call.user())
    return {"url": await parts.part_url(upload, call.input["partNumber"]), "method": "PUT"}


@methods("uploadPart", also="PUT")
async def upload_part(call: Call, uploads: Uploads, parts: UploadParts) -> Output:
    headers = call.request.headers
    upload_id = headers.get("X-Upload-Id", "")
    upload = await uploads.find(upload_id if upload_id.isascii() else "", await call.user())
    return await receive_part(parts, call.request, upload, headers.get("X-Part-Number", ""))


@methods("completeUpload")
async def complete_upload(call: Call, parts: UploadParts, scopes: TokenScopes) -> Output:
    writer, digest = await call.user(), parse_digest(call.input["digest"])
    listed = [_listed_part(part) for part in call.input.get("parts", ())]
    with failing_as("CompletionFailed"):
        blob = await parts.complete(call.input["uploadId"], writer, digest, listed)
    await scopes.note_upload(call.access_token, blob.digest)
    return {"status": "completed", "digest": blob.digest, "size": blob.size}


@methods("abortUpload")
async def abort_upload(call: Call, uploads: Uploads) -> Output:
    upload = await uploads.find(call.input["uploadId"], await call.user())
    with failing_as("AbortFailed"):
        await uploads.abort(upload)
    return {"status": "aborted"}


def _listed_part(part: Mapping[str, Any]) -> tuple[int, str]:
    return part.get("partNumber") or part.get("part_number", 0), part["etag"].strip('"')


async def receive_part(parts: UploadParts, request: web.Request, upload: Upload, number: str) -> web.Response:
    if not re.fullmatch(r"[0-9]{1,9}", number):
        raise BadRequest("InvalidPartNumber", f"{number[:20]!r} is not a part number")
    length = None if request.content_length is None else Size(request.content_length)
    with failing_as("UploadFailed"):
        part = await parts.write_part(upload, int(number), request.content.iter_any(), length)
    return json_response({"etag": part.etag}, headers={"ETag": f'"{part.etag}"'})
