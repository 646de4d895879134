"""Random steps in the lives of three users who share layers, taken against a running hold."""

import asyncio
import tempfile
from collections import defaultdict
from contextlib import AsyncExitStack
from functools import wraps
from itertools import count
from pathlib import Path

from hypothesis import strategies as st
from hypothesis.stateful import Bundle, RuleBasedStateMachine, initialize, multiple, rule

from hold.base.clock import DAY, HOUR, MINUTE, SECOND
from hold.base.digest import digest_of
from hold.records.blob_lifetime.claim_totals import errors_in_totals
from hold.records.blob_lifetime.uncollected import uncollected_at_most, uncollected_bytes
from tests.images.lifetimes.model import BOUND, LIMIT, TAKEDOWN_TIME, UNCOLLECTED, Account, layers_of
from tests.ops.helpers import faults
from tests.support.callers import Image, Refused, descriptor
from tests.support.clock import ManualClock
from tests.support.directory import Directory
from tests.support.harness import Harness, loopback_config
from tests.support.user_pds import StandInPds

GRACE = DAY


def image_of(numbers):
    layers = (bytes([number]) * (300 + 211 * number % 600) for number in numbers)
    return Image.of(*layers, config=repr(numbers).encode())


layer_numbers = st.integers(0, 3) | st.integers(4, 60)  # The first few are in many images.
new_images = st.lists(layer_numbers, min_size=1, max_size=3, unique=True).map(image_of)
users = st.sampled_from([0, 0, 0, 1, 1, 2])
nth = st.integers(0, 20)


def step(action):
    """Runs an asynchronous step for one user, and then compares the hold with the model."""

    @wraps(action)
    def run(self, user=0, **choices):
        self.user, self.account = self.users[user], self.accounts[user]
        self.is_sound = False
        self.seen["steps"] += 1
        self.runner.run(action(self, user, **choices))
        self.runner.run(self.compare())
        self.is_sound = True

    return run


async def refusal_of(awaitable):
    try:
        await awaitable
    except Refused as refused:
        assert refused.error in (
            "QuotaExceeded",
            "BlobUnknown",
            "BlobNotFound",
            "TakenDown",
            "ManifestNotFound",
        ), refused
        return refused
    return None


class Lifetimes(RuleBasedStateMachine):
    images = Bundle("images")

    def __init__(self, engine, seen):
        """`seen` counts what has happened, so that a test can tell that its steps reach the rules."""
        super().__init__()
        self.seen, self.runner, self.stack = seen, asyncio.Runner(), AsyncExitStack()
        self.by_digest, self.versions, self.version, self.stored, self.is_sound = {}, count(1), 0, {}, True
        self.runner.run(self._start(engine))

    async def _start(self, engine):
        enter = self.stack.enter_async_context
        directory, self.pds = await enter(Directory()), await enter(StandInPds())
        config = loopback_config(Path(self.stack.enter_context(tempfile.TemporaryDirectory())), directory.url)
        database = {"url": await enter(engine.database())} if engine else {}
        self.hold = Harness(config, ManualClock(), directory)
        self.stack.push_async_callback(self.hold.stop)
        await self.hold.start(database=database, quota={"default_limit": LIMIT}, gc={"enabled": False})
        self.users = [await self.hold.member(self.hold.stranger(pds=self.pds.url)) for _ in range(3)]
        self.accounts = [Account(pds=self.pds.url) for _ in self.users]
        self.left_behind = defaultdict(dict)

    def teardown(self):
        try:
            if self.is_sound:
                self.runner.run(self._all_garbage_goes())
        finally:
            self.runner.run(self.stack.aclose())
            self.runner.close()

    @property
    def now(self):
        return self.hold.clock.now()

    @property
    def usable(self):
        withheld = {
            digest
            for account in self.accounts
            for image in account.taken_down
            for digest in (image.digest, *image.blobs)
        }
        return self.stored.keys() - withheld

    def _one_of(self, images, number):
        ordered = sorted(images, key=lambda image: image.digest)
        return ordered[number % len(ordered)] if ordered else None

    # The comparison

    async def compare(self):
        await self._compare_accounts()
        await self._compare_claim_totals()

    async def _compare_claim_totals(self):
        async with self.hold.app.db.snapshot() as sql:
            assert await errors_in_totals(sql) == {}
            for user in await sql.column(
                "SELECT user_did FROM claims UNION SELECT user_did FROM removed_manifests"
            ):
                assert await uncollected_bytes(sql, user) <= await uncollected_at_most(sql, user)

    async def _compare_accounts(self):
        before, self.stored = self.stored, await self.hold.stored()
        charged = defaultdict(lambda: defaultdict(dict))
        for record in (record["value"] for record in await self.hold.records("layer")):
            charged[record["userDid"]][self.by_digest[record["manifest"][-64:]]][record["digest"]] = record[
                "size"
            ]
        for user, account in zip(self.users, self.accounts, strict=True):
            listing = await user.call("listTrash")
            trash = {self.by_digest[entry["manifest"][-64:]] for entry in listing["manifests"]}
            self.seen.update(entry["reason"] for entry in listing["manifests"])
            self.seen.update(suspect=listing["suspect"], crowded=account.is_crowded(before))
            account.compare(self.now, dict(charged[user.did]), trash, before)
            assert await user.used() == sum(account.layers.values()), "usage is not exact"
            assert listing["suspect"] == len(account.suspects)
            assert listing["bytes"] <= UNCOLLECTED
            self._require_whole(account, before)
        for account in self.accounts:
            account.touched &= self.stored.keys()
            account.touched |= {
                digest for image in (*account.live, *account.trash) for digest in account.needs[image]
            }
            account.manifest_bytes |= {image.digest for image in (*account.live, *account.trash)}
            account.manifest_bytes &= self.stored.keys()
            account.touched |= account.manifest_bytes
        for account in self.accounts:
            most = BOUND + sum(len(image.config) for image in account.live) + account.lifted_bytes
            assert self._bytes_for_the_sake_of(account) <= most, "the bound is passed"

    def _require_whole(self, account, stored_before):
        for image in (*account.live, *account.trash):
            assert account.needs[image] <= self.stored.keys(), "a live or trashed image is not whole"
        for image, live in account.live.items():
            assert image.digest in self.stored or not live.has_bytes, "a manifest's own bytes are gone"
        if account.is_crowded(stored_before):
            account.unreported.clear()
        for image in account.unreported:
            assert image.blobs.keys() <= self.stored.keys(), (
                "an image whose notification was lost is not whole"
            )

    def _bytes_for_the_sake_of(self, account):
        """Their images and trash, and every stored blob that nobody else has had anything to do with."""
        others = {digest for other in self.accounts if other is not account for digest in other.touched}
        theirs = {digest for image in (*account.live, *account.trash) for digest in account.needs[image]}
        theirs |= (account.touched - others - account.manifest_bytes) & self.usable
        return sum(self.stored[digest] for digest in theirs)

    async def _all_garbage_goes(self):
        self.pds.heal()
        for user, account in zip(self.users, self.accounts, strict=True):
            for image, needs in account.needs.items():
                # While its config is unknown, it keeps every blob that could be that.
                if needs != image.blobs.keys():
                    await user.delete(image)
        for _ in range(4):
            await self.hold.gc(graceSeconds=GRACE // SECOND)
            for user in self.users:
                await user.call("confirmDeletions")
            self.hold.clock.advance(31 * DAY)
        live = [
            self.by_digest[record["value"]["manifest"][-64:]]
            for record in await self.hold.records("manifest")
        ]
        assert (await self.hold.stored()).keys() <= {
            digest for image in live for digest in (image.digest, *image.blobs)
        }, "garbage stays"
        assert await faults(self.hold) == []

    # Pushes

    @initialize(target=images, made=st.lists(new_images, min_size=4, max_size=8))
    def make_images(self, made):
        self.by_digest |= {image.digest[-64:]: image for image in made}
        return multiple(*made)

    @rule(
        target=images,
        user=users,
        first=st.integers(4, 60),
        then=st.sampled_from(["write again", "trash", "keep", "delete"]),
    )
    def push_a_series(self, user, first, then):
        """So that a user's usage, trash or uncollected bytes reach their bound."""
        made = [
            image_of([number, number + 61, number + 122][: 2 + first % 2])
            for number in range(first, first + 6)
        ]
        self.make_images(made)
        for image in made:
            self.push(user=user, image=image, way="no record" if then == "trash" else "whole")
            if then == "trash":
                self.read_pds(user=user, days=1)
            elif then != "keep":
                self.delete_image(user=user, image=image)
        if then == "write again":
            self.write_records_of_every_stored_image(user=user)
            self.read_pds(user=user, days=0)
        return multiple(*made)

    @rule(
        user=users,
        image=images,
        way=st.sampled_from(["whole", "whole", "lost notification", "no record", "direct"]),
    )
    @step
    async def push(self, user, image, way):
        for digest, data in image.blobs.items():
            self.account.touched.add(digest)
            if not await self.user.exists(digest) and await self._upload(data):
                return
        if way in ("whole", "lost notification"):
            self._write_record(image)
            if self.account.is_surely_wanted(image) and image.blobs.keys().isdisjoint(
                self.stored.keys() - self.usable
            ):
                self.account.unreported.add(image)
        if way != "lost notification":
            await self.compare()
            await self._notify(image, direct=way == "direct")

    @rule(user=users, image=images, number=nth)
    @step
    async def upload_one_blob(self, user, image, number):
        await self._upload(list(image.blobs.values())[number % len(image.blobs)])

    @rule(user=users, image=images)
    @step
    async def notify(self, user, image):
        await self._notify(image, direct=False)

    @rule(user=users, image=images, number=nth)
    @step
    async def record_one_layer(self, user, image, number):
        layer = descriptor(image.layers[number % len(image.layers)])
        fields = {"userDid": self.user.did, "manifest": self.user.uri(image.digest), **layer}
        if not await refusal_of(self.user.call("createLayerRecord", **fields)):
            self.account.pushed(image, self.now, layers={layer["digest"]: layer["size"]})

    async def _upload(self, data):
        self.account.touched.add(digest_of(data))
        self.account.expected.uploaded += len(data)
        return await refusal_of(self.user.upload(data))

    async def _notify(self, image, direct):
        account = self.account
        refused = await refusal_of(self.user.notify(image, direct=direct))
        if refused is None:
            assert account.fits(image) and image not in account.taken_down
            account.pushed(image, self.now, direct=direct)
        elif image not in account.taken_down and image.blobs.keys() <= self.usable:
            assert not account.fits(image) or account.is_crowded(self.stored), (
                f"a push was refused: {refused}"
            )

    # The PDS

    def _write_record(self, image):
        self.version = self.account.records[image] = next(self.versions)
        self.account.touched |= image.blobs.keys()
        self.pds.put(self.user, image, annotations={"version": str(self.version)})

    @rule(user=users, image=images)
    @step
    async def write_record(self, user, image):
        self._write_record(image)

    @rule(user=users)
    @step
    async def write_records_of_every_stored_image(self, user):
        for image in self.by_digest.values():
            if image.blobs.keys() <= self.stored.keys():
                self._write_record(image)

    @rule(user=users, number=nth)
    @step
    async def delete_record(self, user, number):
        if image := self._one_of(self.account.records, number):
            del self.account.records[image]
            self.account.unreported.discard(image)
            self.pds.delete(self.user, image)

    @rule(user=users, is_down=st.booleans())
    @step
    async def outage(self, user, is_down):
        self.account.is_down = is_down
        self.pds.heal()
        for caller, account in zip(self.users, self.accounts, strict=True):
            if account.is_down:
                self.pds.fail(user=caller)

    @rule(user=users, image=images, days=st.sampled_from([1, 8]))
    def lose_a_notification_before_an_outage(self, user, image, days):
        self.push(user=user, image=image, way="lost notification")
        self.outage(user=user, is_down=True)
        self.collect(user=0, grace=GRACE, days=days)
        self.outage(user=user, is_down=False)

    @rule(user=users)
    @step
    async def move_or_import(self, user):
        """Move to another PDS without the records or, if some were left behind, import them."""
        account, did = self.account, self.user.did
        if user in self.left_behind:
            versions, records = self.left_behind.pop(user)
            account.records, self.pds.records[did] = (
                versions | account.records,
                records | self.pds.records[did],
            )
            self.pds.revs[did] += 1
            return
        self.left_behind[user] = account.records, self.pds.records.pop(did, {})
        account.records, account.unreported = {}, set()
        self.pds.revs[did] += 1
        hosts = ("127.0.0.1", "localhost") if "127.0.0.1" in account.pds else ("localhost", "127.0.0.1")
        account.pds = account.pds.replace(*hosts)
        self.hold.directory.register(self.user.key, did=did, pds=account.pds)
        self.hold.clock.advance(11 * MINUTE)  # for which the hold may go on using the old DID document

    # Removing and restoring

    @rule(user=users, number=nth)
    def delete(self, user, number):
        account = self.accounts[user]
        if image := self._one_of({*account.live, *account.trash, *account.records}, number):
            self.delete_image(user=user, image=image)

    @step
    async def delete_image(self, user, image):
        await self.user.delete(image)
        self.account.deleted_by_name(image, self.version)

    @rule(user=users, number=nth)
    def restore(self, user, number):
        account = self.accounts[user]
        if image := self._one_of({*account.trash, *account.deleted} - account.live.keys(), number):
            self.restore_image(user=user, image=image)

    @step
    async def restore_image(self, user, image):
        account, tags = self.account, self.account.former_tags.get(image, ())
        if refused := await refusal_of(self.user.restore(image, repository="app")):
            assert image not in account.trash or not account.fits(image) or account.is_crowded(self.stored), (
                refused
            )
            return
        self.seen["restored"] += 1
        layers = {
            digest: size
            for digest, size in layers_of(image).items()
            if digest in account.needs.get(image, ())
        }
        is_whole = account.needs.get(image) == image.blobs.keys()
        direct = account.is_down or image not in account.records
        has_bytes = is_whole and image.digest in self.usable
        account.pushed(
            image, self.now, layers=None if is_whole else layers, direct=direct, has_bytes=has_bytes
        )
        account.live[image].direct = await self._is_direct(image, at_least=direct)
        await self._give_back_tags(user, image, tags)

    async def _give_back_tags(self, user, image, former):
        """A tag that names another image by now stays with that one."""
        self.account.former_tags.pop(image, None)
        self.account.tags = dict.fromkeys(former, image) | self.account.tags

    async def _is_direct(self, image, at_least):
        records = [each["value"] for each in await self.hold.records("manifest")]
        is_direct = all(
            each.get("direct") for each in records if each["manifest"] == self.user.uri(image.digest)
        )
        assert is_direct or not at_least, "a restored image with no record is not direct"
        return is_direct

    @rule(
        user=users,
        number=nth,
        grace=st.sampled_from([0, GRACE]),
        then=st.sampled_from(["restore", "return", "wait"]),
    )
    def lose_a_record(self, user, number, grace, then):
        """Single steps seldom add up to an image's whole way through the trash."""
        image = self._one_of(self.by_digest.values(), number)
        self.push(user=user, image=image, way="no record")
        self.collect(user=0, grace=grace, days=1)
        if then == "restore":
            self.restore(user=user, number=number)
        elif then == "return":
            self.write_record(user=user, image=image)
        self.collect(user=0, grace=grace, days=8 if then == "wait" else 1)

    @rule(user=users, method=st.sampled_from(["emptyTrash", "confirmDeletions", "releasePending"]))
    @step
    async def give_up(self, user, method):
        """Each of these may read the PDS, so a reading comes first and leaves it nothing new to find."""
        account = self.account
        await self._read()
        await self.compare()
        account.read(self.now, GRACE, set())
        if method == "emptyTrash":
            account.expected.may_leave_trash |= account.trash.keys()
        elif method == "confirmDeletions":
            account.expected.may_go |= account.suspects
            account.expected.must_go |= account.suspects
            account.suspects = set()
        await self.user.call(method)
        account.sure_links.clear()
        if method == "emptyTrash":
            assert await self.user.trash() == {}

    @rule(user=users, number=nth)
    @step
    async def take_down_or_lift(self, user, number):
        account = self.account
        if image := self._one_of(account.taken_down, number):
            await self.hold.operator.call("liftTakedown", manifest=self.user.uri(image.digest))
            if account.taken_down.pop(image):
                account.expected.suspect_if_back.add(image)
            account.lifted_bytes += sum(map(len, image.blobs.values()))
            account.expected.may_come.add(image)
            account.expected.may_enter_trash.add(image)
            tags = account.former_tags.get(image, ())
            await self._compare_accounts()
            if image in account.live:
                account.live[image].direct = await self._is_direct(image, at_least=False)
                account.live[image].has_bytes = image.digest in self.usable
                await self._give_back_tags(user, image, tags)
        elif image := self._one_of(account.whole_images, number):
            await self.hold.operator.call("takeDown", manifest=self.user.uri(image.digest))
            account.taken_down[image] = image in account.suspects
            account.withheld_until[image] = self.now + TAKEDOWN_TIME
            account.sure_links = {link for link in account.sure_links if link[1] not in image.blobs}
            account.removed(image)
            account.unreported.clear()
            others = {digest for each in self.accounts for live in each.live for digest in live.blobs}
            for digest in account.needs[image] - others:
                assert await refusal_of(self.hold.operator.download(digest)), "a taken-down blob is served"

    # Time and collection

    @rule(duration=st.sampled_from([HOUR, DAY, 3 * DAY, 8 * DAY]))
    def wait(self, duration):
        self.hold.clock.advance(duration)

    @rule(user=users, days=st.integers(0, 1))
    @step
    async def read_pds(self, user, days):
        self.hold.clock.advance(days * DAY)
        await self._read()

    async def _read(self):
        self.account.read(self.now, GRACE, self.usable)
        await self.hold.operator.call("reconcileUser", userDid=self.user.did)

    @rule(user=st.just(0), grace=st.sampled_from([0, GRACE]), days=st.sampled_from([0, 0, 1, 8]))
    @step
    async def collect(self, user, grace, days):
        self.hold.clock.advance(days * DAY)
        for account in self.accounts:
            account.read(self.now, grace, self.usable)
            account.sure_links = {
                link for link in account.sure_links if account.links[link] > self.now - grace
            }
            account.expected.may_leave_trash |= {
                image for image, ends in account.trash.items() if ends <= self.now
            }
        report = await self.hold.gc(graceSeconds=grace // SECOND)
        assert report["recountedUsers"] == 0 and "internal error" not in " ".join(report["errors"])
        self.seen["collected"] += report["deletedBlobs"]
