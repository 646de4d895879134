"""The same users also push, mount and delete through `/v2/`, and what it serves is compared with the model."""

import asyncio
import random

from hypothesis import strategies as st
from hypothesis.stateful import initialize, multiple, rule

from hold.base.digest import digest_of
from tests.images.lifetimes.machine import Lifetimes, image_of, layer_numbers, nth, step, users
from tests.images.lifetimes.model import LIMIT, ROOM_FOR_CONFIGS
from tests.images.lifetimes.served import REPOSITORIES, Served, Sight
from tests.support.callers import Refused
from tests.support.registry import Registry

NAMES = ("ann", "bob", "cyd")
repositories = st.sampled_from(REPOSITORIES)
tags = st.sampled_from(["v1", "v1", "v2", None])
sequels = st.sampled_from(["share and delete", "retag", "restore", "take down"])


def is_over_quota(answer):
    return answer.kind == (403, "DENIED") and answer.message.startswith("quota exceeded")


class RegistryLifetimes(Lifetimes):
    images = Lifetimes.images

    async def _start(self, engine):
        await super()._start(engine)
        self.writers = [
            await Registry.of(await self.hold.member(user, name=name), f"{name}/app")
            for user, name in zip(self.users, NAMES, strict=True)
        ]
        # It owns nothing here, so its requests keep no blob from GC.
        self.reader = await Registry.of(self.hold.operator, "app", "read")
        self.compared, self.chance = {}, random.Random(0)

    def _writer(self, user, repository="app"):
        return self.writers[user].at(f"{NAMES[user]}/{repository}")

    @property
    def served(self):
        return Served(self.accounts, self.stored, self.now)

    @property
    def blobs(self):
        return {digest: data for image in self.by_digest.values() for digest, data in image.blobs.items()}

    # The comparison

    async def compare(self):
        """To ask for everything after each step would be slow. It asks for what has changed, and for one more."""
        await super().compare()
        for account in self.accounts:
            account.sure_links = {link for link in account.sure_links if link[1] in self.stored}
        before, self.compared = self.compared, self._expectations()
        keys = sorted(self.compared)
        changed = [key for key in keys if self.compared[key] != before.get(key, Sight.ABSENT)]
        gone = [key for key in sorted(before.keys() - self.compared.keys()) if before[key] is Sight.SERVED]
        for key in (*changed, *gone, self.chance.choice(keys)):
            await self._require(*key, self.compared.get(key, Sight.ABSENT))

    def _expectations(self):
        """By user, repository, kind and digest. A manifest that was never live is left out, as is a blob not stored."""
        served, expected = self.served, {}
        blobs = self.stored.keys() - {image.digest for image in self.by_digest.values()}
        for user, account in enumerate(self.accounts):
            expected[user, "app", "tags", ""] = {tag: image.digest for tag, image in account.tags.items()}
            # To read a manifest that has only some of its layer records would complete it.
            for image in account.needs.keys() - (account.live.keys() - set(account.whole_images)):
                expected[user, "app", "manifests", image.digest] = served.manifest(account, image)
            for repository in REPOSITORIES:
                for digest in blobs:
                    expected[user, repository, "blobs", digest] = served.blob(account, repository, digest)
        return expected

    async def _require(self, user, repository, kind, digest, expected):
        reader = self.reader.at(f"{NAMES[user]}/{repository}")
        if kind == "tags":
            listing = await reader.get("tags/list")
            names = [] if listing.kind == (404, "NAME_UNKNOWN") else listing.expect(200).json["tags"]
            assert {tag: await reader.tagged(tag) for tag in names} == expected, "the tags are wrong"
            return
        answer, what = await reader.get(f"{kind}/{digest}"), f"{reader.name}/{kind}/{digest}"
        if answer.status == 200:
            assert expected is not Sight.ABSENT, f"{what} is served"
            assert digest_of(answer.body) == digest
        else:
            assert expected is not Sight.SERVED, f"{what} is not served"
            needs_the_pds = kind == "manifests" and expected is Sight.EITHER
            assert answer.status == 404 or (needs_the_pds and answer.status == 503), answer

    async def _all_garbage_goes(self):
        """First, all that should be served is asked for once more."""
        await asyncio.gather(
            *(self._require(*key, sight) for key, sight in self.compared.items() if sight is Sight.SERVED)
        )
        await super()._all_garbage_goes()

    async def _give_back_tags(self, user, image, former):
        if image not in self.account.whole_images:  # It may have come back from another entry.
            former = [tag for tag in former if await self._writer(user).tagged(tag) == image.digest]
        await super()._give_back_tags(user, image, former)

    # Pushes

    @rule(user=users, image=images, tag=tags, source=st.none() | users)
    @step
    async def push_to_registry(self, user, image, tag, source):
        """With a `source`, each missing blob is first asked for as a mount from that user."""
        account, writer = self.account, self._writer(user)
        for digest, data in image.blobs.items():
            account.touched.add(digest)
            sight = self.served.in_repository(account, "app", digest)
            if await writer.has_blob(digest):
                assert sight is not Sight.ABSENT, "a writer finds a blob that the repository lacks"
                continue
            assert sight is not Sight.SERVED or digest not in self.usable or account.is_crowded(self.stored)
            is_mounted = source is not None and await self._mount(user, "app", data, source, "app")
            if not (is_mounted or await self._upload_to(user, "app", data)):
                return
        await self.compare()
        await self._put_manifest(user, image, tag)

    async def _put_manifest(self, user, image, tag):
        """Its bytes are admitted as an upload is."""
        account, pending = self.account, (await self.user.quota())["pending"]
        used = sum(account.layers.values())
        has_room = used + pending + len(image.data) <= max(LIMIT, used) + ROOM_FOR_CONFIGS
        account.touched.add(image.digest)
        account.expected.uploaded += len(image.data)
        answer = await self._writer(user).put_manifest(image, tag)
        if answer.status == 201:
            assert account.fits(image) and image not in account.taken_down
            account.pushed(image, self.now, direct=True, has_bytes=True)
            self.seen["pushed to /v2/"] += 1
            account.tags |= {tag: image} if tag else {}
            return
        assert answer.kind in ((403, "DENIED"), (400, "MANIFEST_BLOB_UNKNOWN")), answer
        if image not in account.taken_down and image.blobs.keys() <= self.usable:
            assert not (account.fits(image) and has_room) or account.is_crowded(self.stored), (
                f"a push was refused: {answer.message}"
            )

    @rule(user=users, image=images, number=nth, repository=repositories)
    @step
    async def upload_to_registry(self, user, image, number, repository):
        await self._upload_to(user, repository, list(image.blobs.values())[number % len(image.blobs)])

    async def _upload_to(self, user, repository, data):
        self.account.touched.add(digest_of(data))
        self.account.expected.uploaded += len(data)
        try:
            self.account.linked(repository, await self._writer(user, repository).upload(data), self.now)
        except Refused as refused:
            assert refused.kind == (403, "DENIED") and refused.message.startswith("quota exceeded"), refused
            return False
        return True

    @rule(user=users, number=nth, repository=repositories, source=users, source_repository=repositories)
    @step
    async def mount(self, user, number, repository, source, source_repository):
        if digest := self._a_blob_for(self.accounts[source], source_repository, number):
            await self._mount(user, repository, self.blobs[digest], source, source_repository)

    def _a_blob_for(self, account, repository, number):
        """Mostly one that the repository has, if there is any."""
        served, stored = self.served, sorted(self.blobs.keys() & self.stored.keys())
        there = [
            each for each in stored if served.in_repository(account, repository, each) is not Sight.ABSENT
        ]
        digests = there if there and number % 4 != 3 else stored
        return digests[number % len(digests)] if digests else None

    async def _mount(self, user, repository, data, source, source_repository):
        digest, writer = digest_of(data), self._writer(user, repository)
        sight = self.served.blob(self.accounts[source], source_repository, digest)
        self.account.touched.add(digest)
        self.account.expected.uploaded += len(data)
        query = {"mount": digest, "from": f"{NAMES[source]}/{source_repository}"}
        answer = await writer.request("POST", "blobs/uploads/", **query)
        if answer.status == 201:
            assert sight is not Sight.ABSENT, "a blob was mounted from a repository that does not serve it"
            self.account.linked(repository, digest, self.now)
            self.seen["mounted"] += 1
        elif not is_over_quota(answer):
            assert sight is not Sight.SERVED, "a blob was not mounted"
            assert await writer.delete(answer.expect(202).headers["Location"]) == 204
        return answer.status == 201

    # Deletions

    @rule(user=users, number=nth)
    def delete_manifest(self, user, number):
        account = self.accounts[user]
        if image := self._one_of({*account.whole_images, *account.trash}, number):
            self.delete_from_registry(user=user, image=image)

    @step
    async def delete_from_registry(self, user, image):
        kind = await self._writer(user).delete(f"manifests/{image.digest}")
        assert kind == (202 if image in self.account.live else (404, "MANIFEST_UNKNOWN"))
        if kind == 202:
            self.account.deleted_by_name(image, self.version)
            self.seen["manifest deleted"] += 1

    @rule(user=users, tag=st.sampled_from(["v1", "v2"]))
    @step
    async def delete_tag(self, user, tag):
        was_there = self.account.tags.pop(tag, None) is not None
        assert await self._writer(user).delete(f"manifests/{tag}") == (
            202 if was_there else (404, "MANIFEST_UNKNOWN")
        )
        self.seen["tag deleted"] += was_there

    @rule(user=users, number=nth, repository=repositories)
    @step
    async def delete_blob(self, user, number, repository):
        account = self.account
        if not (digest := self._a_blob_for(account, repository, number)):
            return
        sight = self.served.in_repository(account, repository, digest)
        naming = {image for image in account.live if repository == "app" and digest in image.blobs}
        status = (await self._writer(user, repository).request("DELETE", f"blobs/{digest}")).status
        if naming.isdisjoint(account.whole_images):
            allowed = {Sight.SERVED: {202}, Sight.ABSENT: {404}, Sight.EITHER: {202, 404}}[sight]
            assert status in allowed | ({405} if naming else set())
        else:
            assert status == 405, "a blob was deleted from under its manifest"
        if status == 202:
            account.unlinked(repository, digest)
        self.seen.update({"blob deleted": status == 202, "blob in use": status == 405})

    # Whole stories

    @initialize(
        target=images,
        user=users,
        numbers=st.lists(layer_numbers, min_size=2, max_size=2, unique=True),
        then=sequels,
    )
    def begin_in_the_registry(self, user, numbers, then):
        """Later on, users seldom have room for a manifest's bytes as well as its layers."""
        image, other = made = [image_of([number]) for number in numbers]
        self.make_images(made)
        self.push_and_go_on(user=user, image=image, other=other, source=user, then=then)
        return multiple(*made)

    @rule(user=users, image=images, other=images, source=users, then=sequels)
    def push_and_go_on(self, user, image, other, source, then):
        """Single steps seldom come back to an image that went through `/v2/`."""
        self.push_to_registry(user=user, image=image, tag="v1", source=source)
        if image not in self.accounts[user].whole_images:
            return
        if then == "share and delete":
            self.push_to_registry(user=(user + 1) % len(NAMES), image=image, tag="v2", source=user)
            self.delete_blob(user=user, number=0, repository="app")
            self.delete_from_registry(user=user, image=image)
            self.delete_blob(user=user, number=0, repository="app")
        elif then == "retag":
            self.push_to_registry(user=user, image=other, tag="v1", source=None)
            self.delete_tag(user=user, tag="v1")
        elif then == "restore":
            self.delete_from_registry(user=user, image=image)
            self.restore_image(user=user, image=image)
        else:
            number = sorted(each.digest for each in self.account.whole_images).index(image.digest)
            self.take_down_or_lift(user=user, number=number)
            self.collect(user=0, grace=0, days=1)
            self.take_down_or_lift(user=user, number=0)
