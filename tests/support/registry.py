"""A client of the registry API, over real HTTP. It follows Docker's token flow, and checks every error's form."""

import base64
import json
import re
from collections import defaultdict
from dataclasses import dataclass

from yarl import URL

from hold.base.digest import digest_of
from tests.support.callers import Image, Refused, descriptor
from tests.support.images import INDEX, MANIFEST


@dataclass
class Answer:
    status: int
    headers: object
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def kind(self):
        """The status, and the code if it is an error."""
        return (
            (self.status, self.json["errors"][0]["code"]) if self.status >= 400 and self.body else self.status
        )

    @property
    def message(self):
        return self.json["errors"][0]["message"]

    def expect(self, status):
        if self.status >= 400 and self.status != status:
            error = self.json["errors"][0] if self.body else {"code": "", "message": ""}
            raise Refused(self.status, {"error": error["code"], "message": error["message"]}, self.headers)
        assert self.status == status, (self.status, self.body)
        return self


def basic(password, user="me"):
    return {"Authorization": "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()}


def index_of(*children, **fields):
    """Each child has `data`, as an Image does."""
    entries = [
        descriptor(child.data, json.loads(child.data).get("mediaType", MANIFEST)) for child in children
    ]
    return Json.of({"schemaVersion": 2, "mediaType": INDEX, "manifests": entries, **fields})


@dataclass(frozen=True)
class Json:
    """A manifest of any shape."""

    data: bytes
    digest: str

    @classmethod
    def of(cls, fields, algorithm="sha256"):
        data = json.dumps(fields).encode()
        return cls(data, digest_of(data, algorithm))


class Registry:
    """One repository, such as `ci/app`. With `direct`, the password goes with each request, in place of a bearer."""

    def __init__(self, hold, name, password=None, *, direct=False):
        self.hold, self.name, self.password, self.direct = hold, name, password, direct
        # Like Docker, it logs in even where nobody must. A token that is no good makes the hold ask for another.
        self._bearers = defaultdict(lambda: {"Authorization": "Bearer holdb."} if password else {})

    @classmethod
    async def of(cls, user, name, access="delete", **fields):
        token = await user.call("createAccessToken", name="test", access=access, **fields)
        return cls(user.target, name, token["token"], direct=True)

    def at(self, name=None, hold=None):
        return Registry(hold or self.hold, name or self.name, self.password, direct=self.direct)

    async def request(self, method, path, data=None, headers=None, *, follow=True, **query):
        """`path` is within the repository, unless it starts with a slash."""
        url = URL(self.hold.url + (path if path.startswith("/") else f"/v2/{self.name}/{path}"), encoded=True)
        url = url.update_query(query) if query else url

        async def send(authorization):
            async with self.hold.http.request(
                method, url, data=data, headers=authorization | (headers or {}), allow_redirects=False
            ) as response:
                return Answer(response.status, response.headers, await response.read())

        answer = await send(basic(self.password) if self.direct and self.password else self._bearers[method])
        if answer.status == 401 and not self.direct:
            token = await self.token(
                **dict(re.findall(r'(\w+)="([^"]*)"', answer.headers["WWW-Authenticate"]))
            )
            if token.status != 200:
                return token
            self._bearers[method] = {"Authorization": f"Bearer {token.json['token']}"}
            answer = await send(self._bearers[method])
        if answer.status == 307 and follow:
            async with self.hold.http.get(
                URL(answer.headers["Location"], encoded=True), headers=headers
            ) as response:
                return Answer(response.status, response.headers, await response.read())
        return answer

    async def token(self, realm=None, error=None, **query):
        headers = basic(self.password) if self.password else {}
        async with self.hold.http.get(
            realm or f"{self.hold.url}/v2/token", params=query, headers=headers
        ) as response:
            return Answer(response.status, response.headers, await response.read())

    async def get(self, path, headers=None, **query):
        return await self.request("GET", path, None, headers, **query)

    async def has_blob(self, digest):
        answer = await self.request("HEAD", f"blobs/{digest}")
        return answer.status != 404 and bool(answer.expect(200))

    async def start(self):
        return (await self.request("POST", "blobs/uploads/")).expect(202).headers["Location"]

    async def upload(self, data, algorithm="sha256"):
        """As Docker does."""
        location, digest = await self.start(), digest_of(data, algorithm)
        (await self.request("PATCH", location, data)).expect(202)
        (await self.request("PUT", location, digest=digest)).expect(201)
        return digest

    async def put_manifest(self, manifest, reference=None, **query):
        headers = {"Content-Type": json.loads(manifest.data).get("mediaType", MANIFEST)}
        return await self.request(
            "PUT", f"manifests/{reference or manifest.digest}", manifest.data, headers, **query
        )

    async def upload_missing(self, image):
        for digest, data in image.blobs.items():
            if not await self.has_blob(digest):
                await self.upload(data)

    async def push_image(self, image, tag=None):
        await self.upload_missing(image)
        (await self.put_manifest(image, tag)).expect(201)
        return image

    async def push(self, *layers, tag=None, config=None):
        return await self.push_image(Image.of(*layers, config=config), tag)

    async def refer(self, subject, kind="application/vnd.example.signature", tag=None, **fields):
        """Push an artifact that refers to a manifest."""
        parts = Image.of(b"signed " + subject.digest.encode())
        await self.upload_missing(parts)
        about = {"subject": descriptor(subject.data, MANIFEST)} | ({"artifactType": kind} if kind else {})
        artifact = Json.of({"schemaVersion": 2, **parts.manifest, **about, **fields})
        (await self.put_manifest(artifact, tag)).expect(201)
        return artifact

    async def pull(self, reference):
        """The manifest's bytes, and its blobs by digest."""
        manifest = (await self.get(f"manifests/{reference}")).expect(200)
        digests = [each["digest"] for each in (manifest.json["config"], *manifest.json["layers"])]
        return manifest.body, {
            digest: (await self.get(f"blobs/{digest}")).expect(200).body for digest in digests
        }

    async def serves(self, image, reference=None):
        return await self.pull(reference or image.digest) == (image.data, image.blobs)

    async def tagged(self, tag):
        answer = await self.request("HEAD", f"manifests/{tag}")
        return None if answer.status == 404 else answer.expect(200).headers["Docker-Content-Digest"]

    async def tags(self):
        return (await self.get("tags/list")).expect(200).json["tags"]

    async def delete(self, path):
        return (await self.request("DELETE", path)).kind
