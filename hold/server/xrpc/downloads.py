"""getBlob: a URL for a blob. Issuing one for GET is what pull limits count and what metering records."""

from hold.base.digest import parse_digest
from hold.base.errors import NotFound
from hold.base.text import without_none
from hold.policy.metering.downloads import Download
from hold.policy.pulls.limiter import Puller
from hold.protocol.repo.syntax import is_cid
from hold.records.crew.access import Actor
from hold.server.responses import CORS, json_response
from hold.server.traffic import TRAFFIC
from hold.server.xrpc.atproto_input import ATPROTO_INPUT
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods("com.atproto.sync.", ATPROTO_INPUT)


def puller_of(call: Call, reader: Actor | None) -> Puller:
    return Puller(reader.did if reader else None, call.client, call.request.headers.get("X-Pull-Pass"))


@methods("getBlob", token_first=False)
async def get_blob(call: Call) -> Output:
    hold, name, method = call.hold, call.input["cid"], call.input["method"]
    # A writer's check must restart the blob's grace, so it never falls back to an anonymous one.
    reader = await call.reader(anonymous_in_outage=method == "GET")
    if is_cid(name):
        raise NotFound("BlobNotFound", "this hold stores blobs by sha256: digest only")
    digest = parse_digest(name)
    if method == "HEAD" and reader and reader.is_writer:
        size = await hold.finder.check_for(reader.did, digest)
    else:
        size = await hold.finder.locate(digest)
    if size is None:
        raise NotFound("BlobNotFound", f"{digest} is not stored here")
    # The answer to an HTTP HEAD has no body, so it hands out no URL.
    if "HEAD" in (method, call.request.method):
        return {"url": await hold.store.download_url(digest, method), "size": size}
    caller = reader.did if reader else None
    download = Download(digest, size, call.input["did"], call.input.get("repository"), caller)
    return await _issue(call, reader, download)


async def _issue(call: Call, reader: Actor | None, download: Download) -> Output:
    hold, admission = call.hold, None
    if await hold.pulls.is_limited_blob(download.owner, download.digest):
        await hold.downloads.require_room(download)
        admission = await hold.pulls.admit(puller_of(call, reader), call.request.app[TRAFFIC].closing)
    url = await hold.store.download_url(download.digest, "GET")
    warnings = await hold.downloads.record(download)
    body = without_none(url=url, size=download.size, warnings=warnings or None)
    if admission is None:
        return body
    body |= without_none(reminder=admission.reminder, delayedMs=admission.waited)
    return json_response(body, headers={**CORS, **admission.headers})
