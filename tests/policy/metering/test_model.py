"""Reports over random activity, against a model that shares no code with the hold."""

import random
from collections import Counter
from datetime import date, timedelta
from itertools import pairwise

import pytest

from tests.policy.metering.helpers import download

HOUR = 3_600_000
DAY = 24 * HOUR
FIRST_DAY = date(2030, 1, 1)


class Model:
    """Keeps every stretch of time with what was stored during it. Times count from FIRST_DAY."""

    def __init__(self):
        self.now = 0
        self.repositories = {}  # (user, name) to images, oldest repository first
        self.partners = {}
        self.stretches = []
        self.downloads = []

    def push(self, repository, image, partner):
        if repository not in self.repositories and partner in ("acme", "rival"):
            self.partners.setdefault(repository, partner)
        self.repositories.setdefault(repository, set()).add(image)

    def delete(self, repository, image):
        self.repositories[repository].remove(image)
        if not self.repositories[repository]:
            del self.repositories[repository]

    def oldest_with(self, user, layer):
        return next(
            repository
            for repository, images in self.repositories.items()
            if repository[0] == user and any(layer in image.layers for image in images)
        )

    def download(self, user, layer):
        repository = self.oldest_with(user, layer)
        self.downloads.append((self.now, repository, self.partners.get(repository), len(layer)))

    def wait(self, duration):
        held = {
            (user, layer)
            for (user, _), images in self.repositories.items()
            for image in images
            for layer in image.layers
        }
        for user, layer in held:
            repository = self.oldest_with(user, layer)
            self.stretches.append(
                (self.now, self.now + duration, repository, self.partners.get(repository), len(layer))
            )
        self.now += duration

    def used(self, first, last, partner=None):
        """Byte-milliseconds and downloaded bytes, by repository."""
        start, end, stored, egress = first * DAY, last * DAY, Counter(), Counter()
        for since, until, repository, its_partner, size in self.stretches:
            if partner in (None, its_partner):
                stored[repository] += size * max(min(until, end) - max(since, start), 0)
        for at, repository, its_partner, size in self.downloads:
            if partner in (None, its_partner) and start <= at < end:
                egress[repository] += size
        return stored, egress


async def act_at_random(rng, hold, users):
    model = Model()
    layers = [rng.randbytes(rng.randint(1000, 9000)) for _ in range(6)]
    for _ in range(90):
        present = [
            (repository, image)
            for repository, images in model.repositories.items()
            for image in sorted(images, key=lambda image: image.digest)
        ]
        action = rng.choice(["push", "delete", "download"]) if present else "push"
        if action == "push":
            did, name = repository = rng.choice(list(users)), rng.choice("abc")
            partner = rng.choice(["", "", "acme", "rival", "unknown"])
            image = await users[did].push(
                *rng.sample(layers, 2), config=b"{}", repository=name, partner=partner
            )
            model.push(repository, image, partner)
        else:
            (did, name), image = rng.choice(present)
            if action == "delete":
                await users[did].delete(image, repository=name)
                model.delete((did, name), image)
            else:
                await download(hold.anonymous, users[did], image.layers[0])
                model.download(did, image.layers[0])
        duration = rng.choice([0, rng.randrange(HOUR), rng.randrange(DAY), DAY - model.now % DAY])
        model.wait(duration)
        hold.clock.advance(duration)
    return model


async def reported(hold, users, first, last, partner=None):
    """Byte-hours and downloaded bytes, by repository."""
    period = {"start": FIRST_DAY + timedelta(first), "end": FIRST_DAY + timedelta(last)}
    if partner:
        whole = await hold.operator.call("getAttributionReport", partner=partner, **period)
        rows = whole["repositories"]
    else:
        whole = await hold.operator.call("getUsageReport", **period)
        own = [
            await user.call("getUsageReport", userDid=did, **period) for did, user in sorted(users.items())
        ]
        assert whole["users"] == [row for report in own for row in report["users"]]
        rows = [row for report in own for row in report["repositories"]]
    figures = []
    for name in ("byteHours", "egressBytes"):
        assert (
            whole[name]
            == sum(row[name] for row in rows)
            == sum(row[name] for row in whole.get("users", rows))
        )
        figures.append(Counter({(row["userDid"], row["repository"]): row[name] for row in rows}))
    return figures


@pytest.mark.parametrize(
    ("engine", "seed"), [("sqlite", 1), ("sqlite", 2), ("postgres", 3)], indirect=["engine"]
)
async def test_reports_equal_an_independent_calculation_and_periods_add_up(hold, seed):
    rng = random.Random(seed)
    users = {user.did: user for user in [await hold.member(), await hold.member()]}
    model = await act_at_random(rng, hold, users)
    days = model.now // DAY
    cuts = [-3, *sorted(rng.sample(range(days), 4)), days, days + 5]

    for partner in (None, "acme", "rival"):
        hours_so_far, egress_so_far = Counter(), Counter()
        for first, last in pairwise(cuts):
            hours, egress = await reported(hold, users, first, last, partner)
            expected_millis, expected_egress = model.used(first, last, partner)
            assert egress == expected_egress
            for repository in {*hours, *expected_millis}:
                assert abs(hours[repository] * HOUR - expected_millis[repository]) < HOUR
            hours_so_far += hours
            egress_so_far += egress
        assert [hours_so_far, egress_so_far] == await reported(hold, users, cuts[0], cuts[-1], partner)
        if partner is None:
            exact = model.used(cuts[0], cuts[-1])[0]
            assert hours_so_far == Counter({name: millis // HOUR for name, millis in exact.items()})
    assert model.partners
    assert model.downloads
