"""What one user's images should be, by the manual's rules.

The rules leave the hold some choices, such as which of two records is the one that no longer fits. So before each step
the model says what may and what must happen. Afterwards it checks what did happen, and takes that as its new state.
"""

from dataclasses import dataclass, field
from math import inf

from hold.base.clock import DAY
from hold.base.digest import digest_of

LIMIT = 2000
ROOM_FOR_CONFIGS = 200
"""In place of the hold's 1 MiB, beside which these small layers would never reach a bound."""
UNCOLLECTED = 3 * LIMIT + ROOM_FOR_CONFIGS
BOUND = 2 * LIMIT + UNCOLLECTED
TRASH_TIME = 7 * DAY
TAKEDOWN_TIME = 30 * DAY


def layers_of(image):
    return {digest_of(layer): len(layer) for layer in image.layers}


@dataclass
class Live:
    pushed_at: int
    renewed_by: int
    """The latest time at which a reading may have renewed it."""
    direct: bool = False
    has_bytes: bool = False
    """Whether the hold must keep and serve the manifest itself."""


@dataclass
class Expected:
    may_come: set = field(default_factory=set)
    must_come: set = field(default_factory=set)
    """Unless it does not fit."""
    may_go: set = field(default_factory=set)
    must_go: set = field(default_factory=set)
    may_leave_trash: set = field(default_factory=set)
    may_enter_trash: set = field(default_factory=set)
    suspect_if_back: set = field(default_factory=set)
    uploaded: int = 0


@dataclass
class Account:
    live: dict = field(default_factory=dict)
    trash: dict = field(default_factory=dict)
    """When each image's time there ends."""
    charged: dict = field(default_factory=dict)
    """For each live image, the layers that count."""
    needs: dict = field(default_factory=dict)
    """For each live or trashed image, the blobs that must be stored."""
    records: dict = field(default_factory=dict)
    """The version of each record in the PDS. No version is used twice."""
    deleted: dict = field(default_factory=dict)
    """The version that a deletion has surely made the hold ignore, and the highest that it perhaps has."""
    unreported: set = field(default_factory=set)
    """Images that were pushed whole with a record, of which the hold has not heard yet."""
    suspects: set = field(default_factory=set)
    taken_down: dict = field(default_factory=dict)
    """Whether each was suspect when it was taken down."""
    withheld_until: dict = field(default_factory=dict)
    """When the window of each image's latest takedown ends."""
    tags: dict = field(default_factory=dict)
    """The live image that each names."""
    former_tags: dict = field(default_factory=dict)
    """The tags that each removed image had."""
    links: dict = field(default_factory=dict)
    """When each blob was uploaded or mounted through `/v2/`, by repository and digest, unless it was deleted there."""
    sure_links: set = field(default_factory=set)
    """Those that cannot have lapsed yet: their grace has not passed, and the user has not given them up."""
    manifest_bytes: set = field(default_factory=set)
    """The stored manifests of images that have been this user's. Like configs, they are not charged."""
    touched: set = field(default_factory=set)
    """The stored blobs that this user has ever uploaded, checked or named."""
    lifted_bytes: int = 0
    """An admin who lifts a takedown restores its image whatever the limits are."""
    pds: str = ""
    known_pds: str | None = None
    is_down: bool = False
    expected: Expected = field(default_factory=Expected)

    @property
    def layers(self):
        return {digest: size for layers in self.charged.values() for digest, size in layers.items()}

    @property
    def whole_images(self):
        """The model knows one repository, and an image that has only layer records would be lifted into another."""
        return [image for image in self.live if self.needs[image] == image.blobs.keys()]

    def fits(self, image):
        return (
            layers_of(image).keys() <= self.layers.keys()
            or sum((self.layers | layers_of(image)).values()) <= LIMIT
        )

    def is_crowded(self, stored):
        """Whether the user may be at their bound on uncollected bytes, where trash is given up early."""
        return sum(stored.get(digest, 0) for digest in self.touched) + self.expected.uploaded > UNCOLLECTED

    def pushed(self, image, now, *, layers=None, direct=False, has_bytes=False):
        """`layers` is for a manifest that is recorded a layer at a time."""
        was = self.live.get(image)
        self.live[image] = Live(
            now, now, direct or bool(was and was.direct), has_bytes or bool(was and was.has_bytes)
        )
        if layers is None:
            self.former_tags.pop(image, None)
        self.charged[image] = self.charged.get(image, {}) | (layers_of(image) if layers is None else layers)
        self.needs[image] = (self.needs[image] if was else set()) | set(
            image.blobs if layers is None else layers
        )
        self.expected.may_leave_trash.add(image)
        self.deleted.pop(image, None)
        self.unreported.discard(image)
        self.suspects.discard(image)
        if not direct:
            self.known_pds = self.known_pds or self.pds

    def linked(self, repository, digest, now):
        self.links[repository, digest] = now
        self.sure_links.add((repository, digest))

    def unlinked(self, repository, digest):
        self.links.pop((repository, digest), None)
        self.sure_links.discard((repository, digest))

    def removed(self, image):
        if tags := [tag for tag, tagged in self.tags.items() if tagged == image]:
            self.former_tags[image] = tags
            self.tags = {tag: tagged for tag, tagged in self.tags.items() if tagged != image}
        for images in (self.live, self.charged, self.trash):
            images.pop(image, None)
        self.unreported.discard(image)
        self.suspects.discard(image)

    def deleted_by_name(self, image, latest_version):
        self.removed(image)
        self.deleted[image] = (None, inf) if self.is_down else (self.records.get(image), latest_version)

    def is_surely_wanted(self, image):
        return image not in self.taken_down and self.records[image] > self.deleted.get(image, (None, 0))[1]

    def read(self, now, grace, usable):
        """Reconciliation. `usable` has the stored blobs, apart from any that a takedown may withhold."""
        if self.is_down:
            return
        absent = {image for image, live in self.live.items() if not live.direct and image not in self.records}
        self.suspects = absent if self.known_pds not in (None, self.pds) else self.suspects & absent
        self.known_pds, self.unreported, expected = self.pds, set(), self.expected
        expected.may_go = {
            image for image in absent - self.suspects if self.live[image].pushed_at <= now - grace
        }
        expected.must_go = {image for image in expected.may_go if self.live[image].renewed_by <= now - grace}
        for image, version in self.records.items():
            if image in self.live:
                self.live[image].renewed_by = now
            if image not in self.taken_down and version != self.deleted.get(image, [None])[0]:
                expected.may_come.add(image)
            if self.is_surely_wanted(image) and image.blobs.keys() <= usable:
                expected.must_come.add(image)

    def compare(self, now, charged, trash, stored_before):
        """`charged` has the layer records of each image that the hold calls live, and `trash` the images there."""
        expected, is_crowded, used_before = (
            self.expected,
            self.is_crowded(stored_before),
            sum(self.layers.values()),
        )
        came, went = charged.keys() - self.live.keys(), self.live.keys() - charged.keys()
        assert came <= expected.may_come, "a manifest came back"
        assert expected.must_go <= went <= expected.may_go, "the wrong manifests went"
        assert is_crowded or went <= trash, "an absent manifest was not put in the trash"
        assert trash - self.trash.keys() <= went | expected.may_come | expected.may_enter_trash
        left = self.trash.keys() - trash - came - expected.may_leave_trash
        assert is_crowded or left <= expected.may_come & charged.keys(), "a manifest left the trash early"

        self.suspects |= came & expected.suspect_if_back
        for image in came:
            self.live[image] = Live(now, now)
            self.needs[image] = set(charged[image] if image in self.needs else image.blobs)
            self.deleted.pop(image, None)
            self.former_tags.pop(image, None)
        for image in went:
            del self.live[image]
        for image, layers in charged.items():
            assert self.charged.get(image, {}).items() <= layers.items() <= layers_of(image).items()
            self.needs[image] |= layers.keys()
        for image in trash - self.trash.keys() - went - expected.may_enter_trash - charged.keys():
            self.needs[image] = set(image.blobs)
            self.former_tags.pop(image, None)
        self.trash = {image: self.trash.get(image, now + TRASH_TIME) for image in trash}
        peak = self.layers | {digest: size for layers in charged.values() for digest, size in layers.items()}
        self.charged = charged

        assert sum(self.layers.values()) <= max(2 * LIMIT, used_before) or expected.may_enter_trash, (
            "over the limit"
        )
        for image in expected.must_come:
            is_whole = charged.get(image) == layers_of(image)
            assert is_whole or is_crowded or sum((peak | layers_of(image)).values()) > LIMIT, (
                "a record was passed over"
            )
        self.expected = Expected()
