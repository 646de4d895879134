"""A loopback stand-in for a PLC directory, for tests that should run without Node."""

import base64
import secrets

from aiohttp import web

from tests.support.loopback import LoopbackServer


class Directory(LoopbackServer):
    """`lookups` lists the DIDs asked for. While `down` is set, every answer is 503.

    It also resolves the handles in `handles`, as a handle service does.
    """

    def __init__(self):
        self.documents = {}
        self.handles = {}
        self.lookups = []
        self.down = False
        super().__init__()
        self.app.router.add_get("/xrpc/com.atproto.identity.resolveHandle", self._resolve_handle)
        self.app.router.add_get("/{did}", self._answer)

    def register(self, key, *, pds=None, handle=None, did=None, extra_keys=()):
        """Takes private keys. Registering a `did` again replaces its document, as a key rotation does."""
        did = did or "did:plc:" + base64.b32encode(secrets.token_bytes(15)).decode().lower()
        keys = {"atproto": key} | {f"extra{number}": extra for number, extra in enumerate(extra_keys)}
        service = {"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": pds}
        self.documents[did] = {
            "id": did,
            "alsoKnownAs": [f"at://{handle}"] if handle else [],
            "verificationMethod": [
                {
                    "id": f"{did}#{name}",
                    "type": "Multikey",
                    "controller": did,
                    "publicKeyMultibase": each.public.multikey,
                }
                for name, each in keys.items()
            ],
            "service": [service] if pds else [],
        }
        return did

    async def _resolve_handle(self, request):
        did = self.handles.get(request.query["handle"])
        return web.json_response({"did": did}, status=503 if self.down else 200 if did else 400)

    async def _answer(self, request):
        did = request.match_info["did"]
        self.lookups.append(did)
        if self.down:
            return web.json_response({"message": "down"}, status=503)
        if did not in self.documents:
            return web.json_response({"message": f"DID not registered: {did}"}, status=404)
        return web.json_response(self.documents[did], content_type="application/did+ld+json")
