import os

from hold.base.clock import SECOND
from tests.support.registry import Registry, index_of


class Repository(Registry):
    """Each manifest is pushed a second after the one before."""

    def at(self, name=None, hold=None):
        return Repository(hold or self.hold, name or self.name, self.password, direct=self.direct)

    async def put_manifest(self, manifest, reference=None, **query):
        self.hold.clock.advance(SECOND)
        return await super().put_manifest(manifest, reference, **query)

    async def image(self, tag=None, size=100):
        return await self.push(os.urandom(size), tag=tag)

    async def index(self, tag, *children):
        (await self.put_manifest(index := index_of(*children), tag)).expect(201)
        return index


async def keep(user, repositories="*", **rules):
    await user.call("putRetentionPolicy", repositories=repositories, **rules)


def digests(*manifests):
    return {manifest.digest for manifest in manifests}


def listed(answer):
    return {manifest["digest"] for manifest in answer["manifests"]}


async def checked(user, method, **fields):
    """Previews and then runs. Both must say the same, and usage must fall by that much."""
    before = await user.used()
    preview = await user.call(method, dryRun=True, **fields)
    assert await user.used() == before
    done = await user.call(method, **fields)
    assert (done["manifests"], done["freed"]) == (preview["manifests"], preview["freed"])
    assert before - await user.used() == done["freed"]
    return done


async def run(user):
    """The digests that a run removes."""
    return listed(await checked(user, "runRetention"))


async def would_go(user):
    return listed(await user.call("runRetention", dryRun=True))


def cosign_tag(subject, suffix=".sig"):
    return subject.digest.replace(":", "-") + suffix
