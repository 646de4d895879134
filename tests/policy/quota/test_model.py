"""Random pushes, deletes, limit changes, collections and restarts, beside a model with no shortcuts."""

import random

import pytest

from hold.base.clock import HOUR, format_instant
from hold.base.digest import digest_of
from hold.records.ledger.recount import miscounted_users
from tests.support.callers import Image, Refused

STEPS = 120
REPOSITORIES = ("a", "b", "c")


def size_of(layers):
    return sum(map(len, layers))


class Model:
    def __init__(self, hold, users, rng):
        self.hold, self.users, self.rng = hold, users, rng
        layers = [rng.randbytes(rng.randint(1, 400)) for _ in range(14)]
        configs = [rng.randbytes(30) for _ in range(5)]
        self.images = [
            Image.of(*rng.choices(layers, k=rng.randint(1, 3)), config=rng.choice(configs)) for _ in range(16)
        ]
        self.placed = set()  # of (user, image, repository)
        self.overrides = {user: [] for user in users}  # of (rule, value, expiry)
        self.pools = {}  # name: (limit, members)
        self.outcomes = set()

    def layers(self, users, repositories=REPOSITORIES):
        return {
            layer
            for user, image, name in self.placed
            if user in users and name in repositories
            for layer in image.layers
        }

    def limit(self, user):
        limit = 1000
        for rule, value, expiry in self.overrides[user]:
            if expiry > self.hold.clock.now():
                limit = {"max": max(limit, value), "min": min(limit, value), "set": value}[rule]
        return limit

    def admits(self, user, image):
        groups = [(self.limit(user), [user]), *(pool for pool in self.pools.values() if user in pool[1])]
        return all(
            set(image.layers) <= self.layers(members)
            or size_of(self.layers(members) | set(image.layers)) <= limit
            for limit, members in groups
        )

    async def push(self, user):
        image, repository = self.rng.choice(self.images), self.rng.choice(REPOSITORIES)
        expected = self.admits(user, image)
        await user.upload_missing(image)
        try:
            await user.notify(image, repository)
            self.placed.add((user, image, repository))
            outcome = "admitted"
        except Refused as refused:
            outcome = refused.error
        assert outcome == ("admitted" if expected else "QuotaExceeded")
        self.outcomes.add(outcome)

    async def delete(self, user):
        held = [image for image in self.images if any(each[:2] == (user, image) for each in self.placed)]
        image, repository = self.rng.choice(held or self.images), self.rng.choice([None, *REPOSITORIES])
        await user.delete(image, repository=repository)
        self.placed -= {(user, image, name) for name in REPOSITORIES if repository in (None, name)}

    async def override(self, user):
        rule, value = self.rng.choice(["max", "min", "set"]), self.rng.randint(0, 2500)
        expiry = self.hold.clock.now() + self.rng.randint(1, 5) * HOUR
        fields = {"rule": rule, "value": value, "expiresAt": format_instant(expiry)}
        await self.hold.operator.call("putOverride", userDid=user.did, resource="storage", **fields)
        self.overrides[user] = [
            *(each for each in self.overrides[user] if each[0] != rule),
            (rule, value, expiry),
        ]

    async def pool(self, _):
        name, limit = self.rng.choice("xy"), self.rng.randint(500, 2500)
        members = self.rng.sample(self.users, self.rng.randint(0, 3))
        await self.hold.operator.call(
            "putPool", name=name, limit=limit, members=[user.did for user in members]
        )
        self.pools[name] = (limit, members)

    async def wait(self, _):
        self.hold.clock.advance(HOUR)

    async def collect(self, _):
        assert (await self.hold.gc())["recountedUsers"] == 0
        assert (await self.hold.stored()).keys() == {
            digest for _, image, _ in self.placed for digest in image.blobs
        }

    async def restart(self, _):
        await self.hold.restart()

    async def compare(self, user):
        quota, layers = await user.quota(), self.layers([user])
        assert (quota["used"], quota["uniqueBlobs"], quota["limit"]) == (
            size_of(layers),
            len(layers),
            self.limit(user),
        )
        assert (await user.call("getQuotaBreakdown"))["repositories"] == [
            {
                "repository": name,
                "size": size_of(self.layers([user], [name])),
                "exclusiveSize": size_of(layers - self.layers([user], set(REPOSITORIES) - {name})),
                "manifests": count,
            }
            for name in REPOSITORIES
            if (count := sum((user, image, name) in self.placed for image in self.images))
        ]
        pools = (await self.hold.operator.call("listPools"))["pools"]
        assert {pool["name"]: pool["used"] for pool in pools} == {
            name: size_of(self.layers(members)) for name, (_, members) in self.pools.items()
        }


@pytest.mark.parametrize("seed", range(3))
async def test_the_hold_always_matches_the_model(limited, seed):
    hold, rng = await limited(), random.Random(seed)
    model = Model(hold, [await hold.member() for _ in range(3)], rng)
    weights = {
        model.push: 12,
        model.delete: 6,
        model.override: 2,
        model.pool: 2,
        model.wait: 1,
        model.collect: 2,
        model.restart: 1,
    }

    for action in rng.choices(list(weights), list(weights.values()), k=STEPS):
        user = rng.choice(model.users)
        await action(user)
        await model.compare(user)

    records = [record["value"] for record in await hold.records("layer")]
    assert sorted((record["manifest"], record["digest"], record["size"]) for record in records) == sorted(
        {
            (user.uri(image.digest), digest_of(layer), len(layer))
            for user, image, _ in model.placed
            for layer in image.layers
        }
    )
    assert await miscounted_users(hold.app.db) == []
    assert model.outcomes == {"admitted", "QuotaExceeded"}
