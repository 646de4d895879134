"""A loopback stand-in for users' own PDS, which can be made to misbehave. It serves ATCR's records only."""

import json
import math
from collections import defaultdict
from dataclasses import dataclass

from aiohttp import web

from hold.protocol.repo.cid import cid_of, format_cid
from hold.protocol.repo.syntax import make_tid
from tests.support.images import INDEX, MANIFEST
from tests.support.loopback import LoopbackServer

COLLECTION = "io.atcr.manifest"
TAGS = "io.atcr.tag"


def manifest_record(image, repository="app", **fields):
    """What an AppView writes for an image. `fields` name the hold: holdDid or holdEndpoint."""
    fixed = {"schemaVersion": 2, "createdAt": "2026-01-01T00:00:00Z"}
    return {"repository": repository, "digest": image.digest, **fixed, **image.manifest, **fields}


def tag_record(user, image, tag, repository="app"):
    return {"repository": repository, "tag": tag, "manifest": user.uri(image.digest)}


def rkey_of(image):
    return image.digest.removeprefix("sha256:")


def xrpc_error(status, name, headers=None):
    return web.json_response({"error": name, "message": name}, status=status, headers=headers)


@dataclass
class _Fault:
    answer: object
    method: str | None
    did: str | None
    skip: int
    times: float


class StandInPds(LoopbackServer):
    """`calls` lists each (method, did). Methods go by their last word, such as "listRecords".

    `revs` counts each repo's commits. Every repo also has a profile record, unless its DID is in `blank`.
    """

    def __init__(self):
        self.records = defaultdict(dict)
        self.tags = defaultdict(dict)
        self.blobs = {}
        self.revs = defaultdict(int)
        self.blank = set()
        self.deactivated = set()
        self.page_size = 100
        self.calls = []
        self._faults = []
        super().__init__()
        self.app.router.add_get("/xrpc/{nsid}", self._handle)

    def put(self, user, image, **fields):
        """The record names the user's hold, unless `fields` name one."""
        if not fields.keys() & {"holdDid", "holdEndpoint"}:
            fields["holdDid"] = user.target.did
        self.records[user.did][rkey_of(image)] = manifest_record(image, **fields)
        self.revs[user.did] += 1

    def put_index(self, user, index, *children, **fields):
        entries = [{"digest": child.digest, "size": 1, "mediaType": MANIFEST} for child in children]
        self.put(user, index, mediaType=INDEX, config={}, layers=[], manifests=entries, **fields)

    def publish(self, user, image, *tags, data=None, **fields):
        """As an AppView does: the manifest's bytes, a record that points to them, and a record for each tag."""
        data = data or image.data
        self.blobs[link := format_cid(cid_of(data))] = data
        self.put(
            user, image, manifestBlob={"$type": "blob", "ref": {"$link": link}, "size": len(data)}, **fields
        )
        for tag in tags:
            self.tags[user.did][f"app_{tag}"] = tag_record(user, image, tag)

    def delete(self, user, image):
        """The image's tags go with it."""
        del self.records[user.did][rkey_of(image)]
        tags = self.tags[user.did].items()
        self.tags[user.did] = {key: tag for key, tag in tags if tag.get("manifest") != user.uri(image.digest)}
        self.revs[user.did] += 1

    def inject(self, answer, method=None, *, user=None, skip=0, times=math.inf):
        """`answer` is async, of the request. If it returns None, the usual answer follows."""
        self._faults.append(_Fault(answer, method, user and user.did, skip, times))

    def fail(self, method=None, status=500, error="InternalServerError", headers=None, **when):
        async def answer(_):
            return xrpc_error(status, error, headers)

        self.inject(answer, method, **when)

    def heal(self):
        self._faults.clear()

    async def _handle(self, request):
        method = request.match_info["nsid"].rpartition(".")[2]
        did = request.query.get("repo") or request.query["did"]
        self.calls.append((method, did))
        for fault in self._faults:
            if fault.method in (None, method) and fault.did in (None, did) and fault.times > 0:
                fault.skip -= 1
                if fault.skip < 0:
                    fault.times -= 1
                    if (response := await fault.answer(request)) is not None:
                        return response
        return self._answer(method, did, request.query)

    def _answer(self, method, did, query):
        if method == "getRepoStatus" and did in self.deactivated:
            return web.json_response({"did": did, "active": False, "status": "deactivated"})
        if method == "getRepoStatus":
            return web.json_response({"did": did, "active": True, "rev": make_tid(self.revs[did])})
        if method == "getBlob":
            data = self.blobs.get(query["cid"])
            return web.Response(body=data) if data else xrpc_error(400, "BlobNotFound")
        collections = {COLLECTION: self.records[did], TAGS: self.tags[did]}
        if method == "describeRepo":
            names = [name for name, records in collections.items() if records]
            return web.json_response(
                {"collections": names + ["app.bsky.actor.profile"] * (did not in self.blank)}
            )
        # The worst that a PDS could do with a deactivated account is to show it as empty.
        collection = query["collection"]
        records = {} if did in self.deactivated else collections.get(collection, {})

        def entry(rkey):
            cid = format_cid(cid_of(json.dumps(records[rkey], sort_keys=True).encode()))
            return {"uri": f"at://{did}/{collection}/{rkey}", "cid": cid, "value": records[rkey]}

        if method == "getRecord":
            found = query["rkey"] in records
            return web.json_response(entry(query["rkey"])) if found else xrpc_error(400, "RecordNotFound")
        keys = sorted((key for key in records if key < query.get("cursor", "~")), reverse=True)
        keys = keys[: min(self.page_size, int(query["limit"]))]
        return web.json_response(
            {"records": list(map(entry, keys)), **({"cursor": keys[-1]} if keys else {})}
        )
