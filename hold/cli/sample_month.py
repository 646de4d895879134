"""What happens to the hold of `hold demo --serve`. Images go through its real API."""

from contextlib import AsyncExitStack
from typing import Any, NamedTuple

from hold.accounts.signin.known_handles import note_handle
from hold.app import Hold
from hold.base.clock import DAY
from hold.base.quantities import KB, MB, Size
from hold.cli.sample_images import Build, SampleImages
from hold.cli.throwaway import sample_layer
from hold.client import HoldClient, KeyTokens, PrivateKey
from hold.client.oci.push import push_image
from hold.client.oci.reference import Reference
from hold.policy.quota.admin import PoolEdit
from hold.policy.quota.policy import Override
from hold.policy.quota.resources import REPOSITORIES, STORAGE
from hold.records.crew.access import Actor

DAYS = 29

SETTINGS: dict[str, Any] = {
    "quota": {
        "tiers": {"deckhand": "10MB", "bosun": "25MB", "quartermaster": "50MB"},
        "defaults": {"new_crew_tier": "deckhand"},
        "grace_percent": 10,
        "grace_period": "7d",
    },
    "pulls": {"policy": "reject"},
    "billing": {
        "packages": {"roomy": {"overrides": {"storage": "28MB"}}},
        "products": {
            "boost": {"kind": "storage_boost", "price": 100, "storage": "5MB", "days": 30},
            "pull-pack": {"kind": "pull_pack", "price": 20, "pulls": 500},
            "integrity-check": {"kind": "integrity_check", "price": 10},
        },
    },
}

_PARTNER = "example-ci"


class _Team(NamedTuple):
    """It pushes every `period` days: the base layers that all share, and new layers of `size`."""

    name: str
    tier: str
    repositories: tuple[str, ...]
    period: int
    size: Size
    with_sbom: bool = False
    tag: str | None = None
    """A tag that every push moves, which leaves the earlier images untagged. Otherwise each has a version."""


# The sizes keep every team and pool below the first threshold, so that the demo opens on a healthy hold.
_TEAMS = (
    _Team("web", "bosun", ("storefront", "checkout", "admin-ui"), 5, 2400 * KB, with_sbom=True),
    _Team("data", "quartermaster", ("etl", "notebook"), 7, 5400 * KB),
    _Team("api", "bosun", ("gateway", "billing"), 14, 2800 * KB),
    _Team("ci", "deckhand", ("builder",), 9, 820 * KB, tag="latest"),
    _Team("docs", "deckhand", ("site",), 20, 400 * KB),
)
_DELETIONS = {15: 0, 22: 6}
"""On each of these days, the data team deletes what it pushed on the other."""


class SampleMonth:
    def __init__(self, hold: Hold, clients: AsyncExitStack) -> None:
        self._hold = hold
        self._stack = clients
        self._captain = Actor(hold.access.captain, is_captain=True, is_member=True, permissions=())
        self._keys = {team.name: PrivateKey.generate() for team in _TEAMS}
        self._dids = {name: key.public.did_key for name, key in self._keys.items()}
        self._clients: dict[str, HoldClient] = {}
        self._pushed: dict[tuple[str, int], tuple[str, str]] = {}
        self._images = SampleImages()
        self.featured = self._dids["web"]
        self.featured_image = ""
        """That member's newest image, as `docker pull` names it after the host."""

    async def play(self, day: int) -> None:
        if day == 0:
            await self._set_up()
        for team in _TEAMS:
            if (day + 1) % team.period == 0 or day == 0:
                await self._push(team, day)
        if day in _DELETIONS:
            repository, digest = self._pushed["data", _DELETIONS[day]]
            await self._clients["data"].delete_manifest(digest, repository=repository, children=True)
        if day in (7, 18, 22):
            await self._hold.collector.run()
        if day == DAYS:
            await self._finish()
        await self._hold.usage_tracker.tick()

    async def _set_up(self) -> None:
        hold, captain, dids = self._hold, self._captain, self._dids
        for team in _TEAMS:
            await hold.crew.put(captain, dids[team.name], role="team", tier=team.tier, name=team.name)
            async with hold.db.write() as tx:
                await note_handle(tx, dids[team.name], f"{team.name}.example.com")
            client = HoldClient(hold.url, KeyTokens(self._keys[team.name]))
            self._clients[team.name] = await self._stack.enter_async_context(client)
        await hold.crew.put(
            captain, PrivateKey.generate().public.did_key, role="mirror", permissions=["blob:read"]
        )
        for name, purpose, limit, teams in (
            ("product", "The teams that ship to customers", 60 * MB, ("web", "api", "ci")),
            ("research", "Pipelines and notebooks", 40 * MB, ("data",)),
        ):
            edit = PoolEdit(purpose, limits={STORAGE: limit}, members=[dids[team] for team in teams])
            await hold.quota_admin.put_pool(captain, name, edit)
        for subject, override in (
            (
                dids["web"],
                Override(STORAGE, "max", 30 * MB, "", "release month", hold.clock.now() + 45 * DAY),
            ),
            (dids["docs"], Override(REPOSITORIES, "set", 2, "", "one site and a preview")),
        ):
            await hold.quota_admin.put_override(captain, subject, override)
        await hold.partners.put(captain, _PARTNER, "Example CI")
        for label, allowance, days in (("build farm", 5000, 120), ("trial mirror", 1000, 14)):
            await hold.passes.issue(captain, label, allowance, hold.clock.now() + days * DAY)

    async def _push(self, team: _Team, day: int) -> None:
        client, number = self._clients[team.name], (day + 1) // team.period
        repository = team.repositories[number % len(team.repositories)]
        version = f"v1.{number}"
        build = Build(team.name, repository, version, self._hold.clock.now(), team.size)
        image = self._images.image(build, with_sbom=team.with_sbom)
        reference = Reference(repository, team.tag or version)
        await push_image(client, image, reference, partner=_PARTNER if team.name in ("web", "api") else None)
        self._pushed[team.name, day] = (repository, image.root.digest)
        if self._dids[team.name] == self.featured:
            self.featured_image = f"{team.name}/{reference}"
        for blob in image.manifests[0].blobs:
            await client.read_blob(blob.digest, repository=repository)
        await client.notify_pull(repository)

    async def _finish(self) -> None:
        hold = self._hold
        await self._clients["web"].upload_blob(sample_layer(hold.settings.data_dir / "unfinished", 1500 * KB))
        if hold.billing:
            await hold.billing.gifts.grant_package(
                self._captain, self.featured, "roomy", hold.clock.now() + 60 * DAY
            )
            await hold.billing.gifts.grant_credits(self._captain, self.featured, 250, "Welcome")
            await hold.billing.shop.spend(
                await hold.access.actor(hold.db, self.featured), "pull-pack", "sample"
            )
