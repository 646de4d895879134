"""getBlob: a URL for a blob."""

from hold.digest import parse_digest
from hold.errors import NotFound
from hold.repo.syntax import is_cid
from hold.xrpc.atproto_input import ATPROTO_INPUT
from hold.xrpc.call import Call
from hold.xrpc.methods import Methods, Output

methods = Methods("com.atproto.sync.", ATPROTO_INPUT)


@methods("getBlob", token_first=False)
async def get_blob(call: Call) -> Output:
    hold, name, method = call.hold, call.input["cid"], call.input["method"]
    # A writer's check must restart the blob's grace, so it never falls back to an anonymous one.
    reader = await call.reader(anonymous_in_outage=method == "GET")
    if is_cid(name):
        raise NotFound("BlobNotFound", "this hold stores blobs by sha256: digest only")
    digest = parse_digest(name)
    if method == "HEAD" and reader and reader.is_writer:
        size = await hold.catalog.check_for(reader.did, digest)
    else:
        size = await hold.catalog.locate(digest)
    if size is None:
        raise NotFound("BlobNotFound", f"{digest} is not stored here")
    return {"url": await hold.store.download_url(digest, method), "size": size}
