"""Two days in the life of a small hold, played through its routes.

Alice pushes directly and pays. Bob pushes through an AppView. Carol fills her tier. Dave's PDS goes down.
Erin is removed from the crew.
"""

import json
import re
from unittest import mock

from hold.blobs.store import Deletion
from hold.clock import DAY, HOUR, MINUTE, SECOND, format_instant
from hold.oci.push import push_image
from hold.oci.reference import Reference
from hold.oci.source import open_image

from hold.client import HoldClient, KeyTokens, PrivateKey
from tests.billing.helpers import buy, spend
from tests.gc.helpers import pass_time, record_layers
from tests.notify import helpers as alerts
from tests.support.callers import Caller, Image
from tests.support.harness import eventually
from tests.support.images import Layout, files_in, noise, sha256
from tests.support.quota import over_quota, override
from tests.web.surfer import Surfer, sign_in


class Story:
    def __init__(self, stage, work):
        self.stage, self.hold, self.operator = stage, stage.hold, stage.hold.operator
        self.users, self.images, self.unreferenced, self.under_way = {}, [], {}, {}
        self._work = work

    async def play(self):
        for scene in (self._enrol, self._set_limits, self._push, self._pay, self._collect):
            await scene()
            await self._wait(HOUR)
        await self._download()
        await self._release("releasedLongAgo")
        await self._wait(DAY + 16 * HOUR)
        for scene in (self._download, self._leave_blobs, self._sign_in, self._ask_for_a_webhook):
            await scene()
        await self._leave_an_alert_waiting()
        await self._wait(2 * SECOND)

    def facts(self):
        """What a test needs to take the hold up where the story leaves it."""
        return {
            "instant": self.hold.clock.now(),
            "users": {
                name: {"did": user.did, "testKey": user.key.dump().decode()}
                for name, user in self.users.items()
            },
            "pdsRecords": self.stage.pds.records,
            "unreachableUser": "dave",
            "images": self.images,
            "unreferenced": self.unreferenced,
            "underWay": self.under_way,
        }

    async def _wait(self, duration):
        await alerts.settled(self.hold)
        await pass_time(self.hold, duration)
        await alerts.settled(self.hold)

    async def _enrol(self):
        hold, pds = self.hold, self.stage.pds.url
        self.users = {
            "alice": await hold.member(role="builder", tier="large"),
            "bob": await hold.member(hold.stranger(pds=pds)),
            "carol": await hold.member(permissions=["blob:read", "blob:write"]),
            "dave": await hold.member(hold.stranger(pds=pds)),
            "erin": await hold.member(Caller(hold, PrivateKey.generate())),
        }
        self.alice, self.bob, self.carol, self.dave, erin = self.users.values()
        await self.operator.call("removeCrew", member=erin.did)
        await self.carol.call("putAlertContact", channel="email", address="carol@example.test")
        mail = (await self.stage.mailbox.nth(1)).get_content()
        await self.carol.call("confirmAlertContact", channel="email", code=re.search(r"\b\d{8}\b", mail)[0])

    async def _set_limits(self):
        call, next_month = self.operator.call, format_instant(self.hold.clock.now() + 30 * DAY)
        await call("putPartner", id="acme", name="Acme CI")
        members = [self.alice.did, self.bob.did]
        await call("putPool", name="team", description="Alice and Bob", limit=10**6, members=members)
        await call("putOverride", pool="team", resource="manifests", rule="set", value=50)
        await override(self.hold, self.bob, 200_000, "max", reason="A big build", expiresAt=next_month)
        await override(self.hold, self.alice, 500_000, resource="repository_storage", repository="app")
        issued = await call("issuePullPass", allowance=500, expiresAt=next_month, label="Build farm")
        self.under_way["pullPass"] = {"token": issued["token"], "allowance": issued["pass"]["allowance"]}
        leaked = await call("issuePullPass", allowance=5, expiresAt=next_month, label="Leaked")
        await call("revokePullPass", id=leaked["pass"]["id"])

    async def _push(self):
        await self._push_directly("alice", "app", "v1", {"amd64": ["base", "one"]}, partner="acme")
        await self._push_directly("alice", "app", "v2", {"amd64": ["base", "two"], "arm64": ["arm"]})
        await self._push_directly("alice", "mirror", "latest", {"amd64": ["base", "one"]})
        await self._push_directly("carol", "full", "latest", {"amd64": ["base", "carol"]})
        await self._push_as_appview("bob", "site", ["base", "site"])
        await self._push_as_appview("dave", "tool", ["tool"])

    async def _push_directly(self, name, repository, tag, platforms, partner=None):
        layout = Layout(self._work / f"{name}-{repository}-{tag}")
        images = [layout.image(list(map(layout.layer, layers)), arch) for arch, layers in platforms.items()]
        root = layout.list(images[0] if len(images) == 1 else layout.index(images))
        tokens = KeyTokens(self.users[name].key, now=lambda: self.hold.clock.now() / SECOND)
        async with HoldClient(self.hold.url, tokens, did=self.hold.did) as client:
            with open_image(layout.path, None, []) as image:
                await push_image(client, image, Reference(repository, tag, None), partner=partner)
        blobs = map(sha256, files_in(layout.path / "blobs").values())
        self._note_image(name, repository, root["digest"], blobs, tag=tag)

    async def _push_as_appview(self, name, repository, layers, *, layer_by_layer=False):
        """The manifest goes to the user's PDS, and is not stored as a blob."""
        user, layout = self.users[name], Layout(self._work / f"{name}-{repository}")
        root = layout.image(list(map(layout.layer, layers)))
        manifest = json.loads(layout.file(root).read_bytes())
        config, *contents = (layout.file(d).read_bytes() for d in (manifest["config"], *manifest["layers"]))
        image = Image(tuple(contents), config, root["digest"])
        await user.upload_missing(image)
        self.stage.pds.put(user, image, repository=repository)
        if layer_by_layer:
            await record_layers(user, image)
        else:
            await user.notify(image, repository, tag="latest")
        self._note_image(name, None if layer_by_layer else repository, image.digest, image.blobs)

    def _note_image(self, user, repository, digest, blobs, **fields):
        self.images.append(
            {"user": user, "repository": repository, "digest": digest, "blobs": sorted(blobs), **fields}
        )

    async def _pay(self):
        stripe, alice = self.stage.stripe, self.alice
        await buy(stripe, alice, "package", "pro")
        await buy(stripe, alice, "credits", "small")
        stripe.refund(stripe.last("charge"), 100)
        await stripe.deliver(self.hold)
        await buy(stripe, alice, "storage", None, quantity=5)
        await self.operator.call("grantPackage", userDid=self.dave.did, package="roomy")
        await self.operator.call("grantCredits", userDid=self.bob.did, amount=40, note="Welcome")
        for product in ("boost", "pulls", "check"):
            await spend(alice, product, key=f"first-{product}")
        self.under_way["purchase"] = {"user": "alice", "product": "boost", "idempotencyKey": "first-boost"}

        async def is_checked():
            return "report" in (await alice.call("listPurchases"))["purchases"][0]

        await eventually(is_checked)

    async def _collect(self):
        await self._release("collected")
        await self.hold.gc(dryRun=True)
        await self.hold.gc()
        del self.unreferenced["collected"]

        self.stage.pds.fail(user=self.dave)
        self.unreferenced["ownerNotReconciled"] = [await self.dave.upload(noise("unreported", 500))]
        await self._release("condemned")

        async def time_out(digests, _start_by):
            return Deletion(unknown=dict.fromkeys(digests, "storage did not answer"))

        # A disk does not time out on request. The rest of the run is real, and leaves the blobs condemned.
        with mock.patch.object(self.hold.app.store, "delete", time_out):
            await self.hold.gc()

    async def _release(self, role):
        config = json.dumps({"os": "linux", "author": role}).encode()
        image = await self.alice.push(noise(role, 300), config=config, repository="scratch", direct=True)
        await self.alice.delete(image)
        self.unreferenced[role] = sorted(image.blobs)

    async def _download(self):
        image = self.images[0]
        for digest in image["blobs"]:
            fields = {"did": self.alice.did, "cid": digest, "repository": image["repository"]}
            await self.bob.call("com.atproto.sync.getBlob", **fields)
        await self.bob.call("notifyManifest", userDid=self.alice.did, repository="app", operation="pull")

    async def _leave_blobs(self):
        # No GC run follows, so this manifest's repository and config stay unknown.
        await self._push_as_appview("bob", "old", ["old"], layer_by_layer=True)
        await self._release("releasedLately")
        refused = Image.of(noise("too much", 5000), config=b'{"os": "linux"}')
        await self.carol.upload_missing(refused)
        await over_quota(self.carol.notify(refused, "full", direct=True))
        self.unreferenced["pending"] = sorted(refused.blobs)
        content = noise("half sent", 600)
        upload = (await self.alice.call("initiateUpload", digest=sha256(content)))["uploadId"]
        parts = [await self.alice.put_part(upload, 1, content)]
        self.under_way["upload"] = {
            "user": "alice",
            "uploadId": upload,
            "digest": sha256(content),
            "parts": parts,
        }
        await self._wait(MINUTE)

    async def _ask_for_a_webhook(self):
        """It stays unconfirmed, so that no later hold posts to a port that is no longer ours."""
        await alerts.request_webhook(self.bob, self.stage.hooks)

    async def _sign_in(self):
        cookie = (await sign_in(self.alice)).cookies["hold_session"]
        self.under_way["session"] = {"user": "alice", "cookie": f"{cookie.key}={cookie.value}"}
        await self.bob.call("createLoginLink")
        authority = self.stage.authority
        authority.account("frank.test")
        finished, abandoned = Surfer(self.hold), Surfer(self.hold)
        leaving = await finished.do("/login", "oauth", handle="frank.test")
        await finished.get(str(authority.approve(leaving.leaves_for)))
        await abandoned.do("/login", "oauth", handle="frank.test")

    async def _leave_an_alert_waiting(self):
        """It is the operator's, whose address is a setting, so a test can receive it."""
        await alerts.settled(self.hold)
        self.stage.hooks.status = 503
        self.under_way["alert"] = (await self.operator.call("sendTestAlert", operator=True))["id"]
