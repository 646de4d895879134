"""Random images and policies, through a running hold. A failure names its seed."""

import json
import random
from fnmatch import fnmatchcase

import pytest

from hold.base.clock import DAY, HOUR
from hold.images.browsing.figures import find_images
from tests.images.cleanup.helpers import checked, cosign_tag, keep
from tests.ops.helpers import faults
from tests.support.callers import Image

REPOSITORIES = ("app", "team/web")
TAGS = ("latest", "v1", "v2", "v3", "pr-1", "pr-2", None, None)
IMMUTABLE = "v3"


class World:
    """What has been pushed. `manifests` is by repository and digest, and `tags` by repository and tag."""

    def __init__(self, app, seed):
        self.random = random.Random(seed)
        self.repositories = {name: app.at(f"ci/{name}") for name in REPOSITORIES}
        self.layers = [self.random.randbytes(self.random.randint(1, 500)) for _ in range(25)]
        self.manifests, self.tags, self.subjects, self.used_at = {}, {}, {}, {}
        self.clock = app.hold.clock

    async def step(self):
        pick, name = self.random.choice, self.random.choice(REPOSITORIES)
        repository, tag = self.repositories[name], pick(TAGS)
        here = [manifest for (where, _), manifest in self.manifests.items() if where == name]
        kind = pick(["image"] * 4 + ["index", "index", "refer", "cosign", "again", "copy", "pull", "wait"])
        if kind == "wait":
            self.clock.advance(pick([HOUR, DAY, 3 * DAY]))
            return
        if kind == "pull" and here:
            await repository.tagged(digest := pick(here).digest)
            self.used_at[name, digest] = self.clock.now()
            return
        if kind == "index" and here:
            manifest = await repository.index(tag, *self.random.sample(here, min(len(here), 2)))
        elif kind == "refer" and here:
            manifest, tag = await repository.refer(subject := pick(here)), None
            self.subjects[name, manifest.digest] = subject.digest
        elif kind == "cosign" and here:
            manifest = await repository.push_image(self._image(), tag := cosign_tag(pick(here)))
        elif kind == "again" and here:
            (await repository.put_manifest(manifest := pick(here), tag)).expect(201)
        else:
            images = [each for each in self.manifests.values() if isinstance(each, Image)]
            manifest = await repository.push_image(
                pick(images) if kind == "copy" and images else self._image(), tag
            )
        self.manifests[name, manifest.digest], self.used_at[name, manifest.digest] = (
            manifest,
            self.clock.now(),
        )
        if tag:
            self.tags[name, tag] = manifest.digest

    def policy(self):
        pick = self.random.choice
        rules = {
            "keepLast": pick([1, 2]),
            "keepTags": pick([["v*"], ["latest"], ["*"]]),
            "keepWithinSeconds": 90_000,
        }
        chosen = self.random.sample(sorted(rules), pick([1, 1, 2]))
        return {"repositories": pick(["*", "*", "app", "team/*"])} | {name: rules[name] for name in chosen}

    def children(self, name, digest):
        return [
            (name, entry["digest"])
            for entry in json.loads(self.manifests[name, digest].data).get("manifests", ())
        ]

    def referrers(self, name, digest):
        by_subject = [key for key, subject in self.subjects.items() if (key[0], subject) == (name, digest)]
        by_tag = self.tags.get((name, cosign_tag(self.manifests[name, digest])))
        return by_subject + [(name, by_tag)] * bool(by_tag)

    def must_stay(self, policies):
        """What the manual plainly promises, worked out without the hold's own code."""
        parts = {part for key in self.manifests for part in self.children(*key) + self.referrers(*key)}
        for name in REPOSITORIES:
            own = [policy for policy in policies if fnmatchcase(name, policy["repositories"])]
            globs = [IMMUTABLE, *(glob for policy in own for glob in policy.get("keepTags", ()))]
            for (where, tag), digest in self.tags.items():
                if (
                    where == name
                    and not tag.startswith("sha256-")
                    and any(fnmatchcase(tag, glob) for glob in globs)
                ):
                    yield name, digest
            for key in self.manifests.keys() - parts:
                age = self.clock.now() - self.used_at[key]
                if key[0] == name and (
                    not own or any(age < each.get("keepWithinSeconds", 0) * 1000 for each in own)
                ):
                    yield key

    async def require_only_the_rest_is_served(self, gone):
        for key, manifest in self.manifests.items():
            repository = self.repositories[key[0]]
            if key in gone:
                assert await repository.tagged(key[1]) is None
                continue
            assert not gone & set(self.children(*key)), "an index lost a child"
            assert (await repository.get(f"manifests/{key[1]}")).expect(200).body == manifest.data
            if not self.children(*key):
                await repository.pull(key[1])
        for (name, tag), digest in self.tags.items():
            assert await self.repositories[name].tagged(tag) == (None if (name, digest) in gone else digest)

    def _image(self):
        return Image.of(
            *self.random.sample(self.layers, self.random.randint(1, 3)), config=self.random.randbytes(20)
        )


def keys_in(answer):
    return {(manifest["repository"], manifest["digest"]) for manifest in answer["manifests"]}


@pytest.fixture
def engine(request, seed):
    return request.getfixturevalue("postgres") if seed % 4 == 0 else None


@pytest.fixture
async def world(app, seed):
    world = World(app, seed)
    for _ in range(40):
        await world.step()
    return world


@pytest.mark.parametrize("seed", range(16))
async def test_the_preview_is_the_fall_in_usage_and_all_that_stays_can_be_pulled(hold, ci, world):
    await ci.call("putImmutableTags", repositories="*", tags=[IMMUTABLE])
    policies = {policy["repositories"]: policy for policy in (world.policy(), world.policy())}.values()
    for policy in policies:
        await keep(ci, **policy)

    gone = keys_in(await checked(ci, "runRetention"))

    assert not gone & set(world.must_stay(policies))
    for key in world.manifests.keys() - gone:
        assert not gone & set(world.referrers(*key)), "an image lost a referrer"
    await ci.call("emptyTrash")
    await hold.gc()
    await world.require_only_the_rest_is_served(gone)
    assert await faults(hold) == []


@pytest.mark.parametrize("seed", range(100, 106))
async def test_what_only_an_image_holds_is_what_deleting_it_frees(hold, ci, world):
    rows = await hold.app.image_browser.graphs.ask(
        ci.did, lambda graph: find_images(graph, "app", "", "pushed")
    )
    named = [row.node.key._asdict() for row in rows]
    for row, key in zip(rows, named, strict=True):
        if not row.is_part:
            assert (await ci.call("removeImages", manifests=[key], dryRun=True))["freed"] == row.exclusive

    gone = keys_in(
        await checked(ci, "removeImages", manifests=world.random.sample(named, len(named) // 2 + 1))
    )

    assert gone
    await hold.gc()
    await world.require_only_the_rest_is_served(gone)


@pytest.mark.parametrize("seed", range(200, 208))
async def test_what_is_in_the_trash_or_taken_down_comes_back_whole_whatever_is_deleted_meanwhile(
    hold, ci, world, clock
):
    indexes = [key for key in world.manifests if world.children(*key)]
    taken_down = world.random.choice(indexes)
    await hold.operator.call("takeDown", manifest=ci.uri(taken_down[1]))
    await keep(ci, keepLast=2)
    trashed = keys_in(await checked(ci, "runRetention"))
    await ci.call("removeImages", all=True, repositories=list(REPOSITORIES))
    clock.advance(2 * DAY)
    await hold.gc()

    await hold.operator.call("liftTakedown", manifest=ci.uri(taken_down[1]))
    for name, digest in sorted(trashed):
        await ci.call("restoreManifest", manifest=ci.uri(digest), repository=name)

    waiting = [taken_down, *trashed]
    for name, digest in waiting:  # The list grows as it is read.
        waiting += (children := world.children(name, digest))
        assert await world.repositories[name].tagged(digest) == digest
        if not children:
            await world.repositories[name].pull(digest)
    assert await faults(hold) == []
