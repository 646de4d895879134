"""What `/v2/` should serve, given the model of every account.

A user's manifests are all in their repository `app`. They also have `side`, which gets only blobs.
"""

from enum import Enum

REPOSITORIES = ("app", "side")


class Sight(Enum):
    SERVED = "served"
    ABSENT = "absent"
    EITHER = "either"


class Served:
    """The model's view at one moment. `stored` has the digests that storage holds."""

    def __init__(self, accounts, stored, now):
        self.stored = stored.keys()
        self.named, self.perhaps_named, self.hidden, self.perhaps_hidden = set(), set(), set(), set()
        for account in accounts:
            for image in account.live:
                self.named |= account.needs[image]
                self.perhaps_named |= image.blobs.keys()
            for image in (*account.trash, *account.taken_down):
                self.perhaps_hidden |= image.blobs.keys()
            for image in account.trash:
                self.hidden |= account.needs[image]
            for image in account.taken_down:
                self.hidden |= image.blobs.keys() if now < account.withheld_until[image] else set()

    def in_repository(self, account, repository, digest):
        """Whether the repository has the blob, even if it is not served just now."""
        live = account.live if repository == "app" else ()
        if any(digest in image.blobs for image in account.whole_images if image in live):
            return Sight.SERVED
        if (repository, digest) in account.sure_links:
            return Sight.SERVED
        is_possible = (repository, digest) in account.links or any(digest in image.blobs for image in live)
        return Sight.EITHER if is_possible and digest in self.stored else Sight.ABSENT

    def blob(self, account, repository, digest):
        """What a reader sees."""
        sight = self.in_repository(account, repository, digest)
        if digest in self.hidden and digest not in self.perhaps_named:
            return Sight.ABSENT
        if sight is Sight.SERVED and digest in self.perhaps_hidden and digest not in self.named:
            return Sight.EITHER
        return sight

    def manifest(self, account, image):
        if image not in account.live:
            return Sight.ABSENT
        return Sight.SERVED if account.live[image].has_bytes else Sight.EITHER
