"""A user of the registry, who checks over plain HTTP what a client did there."""

import base64
import gzip
import json

from tests.support.images import INDEX, MANIFEST, sha256

_ACCEPTED = f"{MANIFEST}, {INDEX}, application/vnd.docker.distribution.manifest.v2+json"


class Account:
    """`name` starts the names of their images, and `token` is their password."""

    def __init__(self, caller, name, token):
        self.caller, self.name, self.token = caller, name, token
        self.host = caller.target.url.removeprefix("http://")
        self.repository = f"{self.host}/{name}/app"

    @classmethod
    async def named(cls, hold, name, access="write", caller=None):
        caller = await hold.member(caller, name=name)
        created = await caller.call("createAccessToken", name="test", access=access)
        return cls(caller, name, created["token"])

    async def get(self, path):
        """The bytes at a path under their repository `app`."""
        hold, basic = self.caller.target, base64.b64encode(f"me:{self.token}".encode()).decode()
        headers = {"Authorization": f"Basic {basic}", "Accept": _ACCEPTED}
        async with hold.http.get(f"{hold.url}/v2/{self.name}/app/{path}", headers=headers) as response:
            assert response.status == 200, await response.text()
            return await response.read()

    async def blob(self, descriptor):
        data = await self.get(f"blobs/{descriptor['digest']}")
        assert (sha256(data), len(data)) == (descriptor["digest"], descriptor["size"])
        return data

    async def unpacked_layers(self, tag):
        """Docker and Podman compress each layer as they push it."""
        manifest = json.loads(await self.get(f"manifests/{tag}"))
        return [gzip.decompress(await self.blob(layer)) for layer in manifest["layers"]]
