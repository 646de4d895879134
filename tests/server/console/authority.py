"""A stand-in PDS and authorization server that can be made to lie. It checks PKCE and DPoP as a real one does."""

import base64
import hashlib
import json
import secrets

from aiohttp import web
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from yarl import URL

from hold.protocol.repo.keys import PrivateKey
from tests.support.loopback import LoopbackServer


class Authority(LoopbackServer):
    """`resource`, `metadata` and `tokens` are laid over its honest answers."""

    def __init__(self, directory):
        self.resource, self.metadata, self.tokens = {}, {}, {}
        self.pushed, self.handles = {}, {}
        self._directory, self._nonce = directory, "first"
        super().__init__()
        self.app.router.add_get("/xrpc/com.atproto.identity.resolveHandle", self._resolve)
        self.app.router.add_get("/.well-known/oauth-protected-resource", self._resource)
        self.app.router.add_get("/.well-known/oauth-authorization-server", self._metadata)
        self.app.router.add_post("/{step:par|token}", self._post)

    def account(self, handle):
        self.handles[handle] = self._directory.register(PrivateKey.generate(), pds=self.url, handle=handle)
        return self.handles[handle]

    def approve(self, authorize_url):
        """The address that the browser is sent back to."""
        code = URL(authorize_url).query["request_uri"]
        self._nonce = secrets.token_hex(4)
        pushed = self.pushed[code]
        return URL(pushed["redirect_uri"]).with_query(state=pushed["state"], iss=self.url, code=code)

    async def _resolve(self, request):
        did = self.handles.get(request.query["handle"])
        return web.json_response({"did": did}, status=200 if did else 400)

    async def _resource(self, _):
        return web.json_response({"resource": self.url, "authorization_servers": [self.url]} | self.resource)

    async def _metadata(self, _):
        endpoints = {"pushed_authorization_request": "par", "authorization": "authorize", "token": "token"}
        honest = {f"{name}_endpoint": f"{self.url}/{path}" for name, path in endpoints.items()}
        return web.json_response({"issuer": self.url} | honest | self.metadata)

    async def _post(self, request):
        form, (key, claims) = dict(await request.post()), _verified(request.headers["DPoP"])
        assert (claims["htm"], claims["htu"]) == ("POST", str(request.url))
        if claims.get("nonce") != self._nonce:
            return web.json_response(
                {"error": "use_dpop_nonce"}, status=400, headers={"DPoP-Nonce": self._nonce}
            )
        if request.match_info["step"] == "par":
            code = secrets.token_hex(8)
            self.pushed[code] = form | {"key": key}
            return web.json_response({"request_uri": code}, status=201)
        pushed = self.pushed[form["code"]]
        assert pushed["key"] == key
        assert _decoded(pushed["code_challenge"]) == hashlib.sha256(form["code_verifier"].encode()).digest()
        subject = self.handles.get(pushed["login_hint"], pushed["login_hint"])
        return web.json_response(
            {"sub": subject, "scope": pushed["scope"], "access_token": "x"} | self.tokens
        )


def _decoded(text):
    return base64.urlsafe_b64decode(text + "==")


def _verified(proof):
    header, claims, signature = map(_decoded, proof.split("."))
    jwk = json.loads(header)["jwk"]
    key = ec.EllipticCurvePublicKey.from_encoded_point(
        ec.SECP256R1(), b"\4" + _decoded(jwk["x"]) + _decoded(jwk["y"])
    )
    signature = utils.encode_dss_signature(int.from_bytes(signature[:32]), int.from_bytes(signature[32:]))
    key.verify(signature, proof.rpartition(".")[0].encode(), ec.ECDSA(hashes.SHA256()))
    return jwk, json.loads(claims)
