"""The hold's identity, and its records as JSON."""

from typing import Any

from aiohttp import web

from hold import __version__
from hold.backends.db.base import Database
from hold.base.errors import BadRequest
from hold.base.text import without_none
from hold.images.record_deletion import RecordDeletion
from hold.protocol.identity.document import HoldIdentity
from hold.protocol.repo.cid import format_cid
from hold.records.pds import records
from hold.server.responses import CORS, json_response
from hold.server.xrpc.atproto_input import ATPROTO_INPUT, is_own_handle, require_own_repo
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods("com.atproto.", ATPROTO_INPUT)


def identity_routes(identity: HoldIdentity) -> list[web.RouteDef]:
    async def document(request: web.Request) -> web.Response:
        return json_response(identity.document, headers=CORS)

    async def did(request: web.Request) -> web.Response:
        return web.Response(text=identity.did, headers=CORS)

    async def health(request: web.Request) -> web.Response:
        return json_response({"version": __version__}, headers=CORS)

    return [
        web.get("/.well-known/did.json", document),
        web.get("/.well-known/atproto-did", did),
        web.get("/xrpc/_health", health),
    ]


def _listed(identity: HoldIdentity, record: records.StoredRecord) -> dict[str, Any]:
    return {"uri": f"at://{identity.did}/{record.path}", "cid": format_cid(record.cid), "value": record.value}


@methods("server.describeServer", token_first=False)
async def describe_server(call: Call, identity: HoldIdentity) -> Output:
    return {"did": identity.did, "availableUserDomains": [], "inviteCodeRequired": True}


@methods("identity.resolveHandle", token_first=False)
async def resolve_handle(call: Call, identity: HoldIdentity) -> Output:
    if not is_own_handle(identity, call.input["handle"]):
        raise BadRequest("HandleNotFound", "this server resolves only its own handle")
    return {"did": identity.did}


@methods("repo.describeRepo", token_first=False)
async def describe_repo(call: Call, identity: HoldIdentity, db: Database) -> Output:
    require_own_repo(identity, call.input["repo"])
    return {
        "handle": identity.handle,
        "did": identity.did,
        "didDoc": identity.document,
        "collections": await records.list_collections(db),
        "handleIsCorrect": is_own_handle(identity, identity.handle),
    }


@methods("repo.getRecord", token_first=False)
async def get_record(call: Call, identity: HoldIdentity, db: Database) -> Output:
    require_own_repo(identity, call.input["repo"])
    record = await records.get_record(db, call.input["collection"], call.input["rkey"])
    if record is None or call.input.get("cid") not in (None, format_cid(record.cid)):
        raise BadRequest(
            "RecordNotFound", f"there is no record {call.input['collection']}/{call.input['rkey']}"
        )
    return _listed(identity, record)


@methods("repo.listRecords", token_first=False)
async def list_records(call: Call, identity: HoldIdentity, db: Database) -> Output:
    require_own_repo(identity, call.input["repo"])
    page = await records.list_records(
        db,
        call.input["collection"],
        limit=call.input["limit"],
        cursor=call.cursor,
        ascending=call.input.get("reverse", False),
    )
    listed = [_listed(identity, record) for record in page]
    return without_none(records=listed, cursor=call.next_cursor(page, lambda last: last.rkey))


@methods("repo.deleteRecord")
async def delete_record(call: Call, identity: HoldIdentity, record_deletion: RecordDeletion) -> Output:
    admin = await call.admin()
    require_own_repo(identity, call.input["repo"])
    head = await record_deletion.delete(
        admin,
        call.input["collection"],
        call.input["rkey"],
        swap_record=call.input.get("swapRecord"),
        swap_commit=call.input.get("swapCommit"),
    )
    return {"commit": {"cid": format_cid(head.cid), "rev": head.rev}} if head else {}
