"""Which entries in the trash make up one image, so that none is given up in part."""

from collections.abc import Sequence

from hold.base.image_names import referrer_tag
from hold.images.manifests.putting_back import by_subject
from hold.records.removals.entries import Entry


def families_of(entries: Sequence[Entry]) -> dict[int, set[int]]:
    """For the id of each image, the ids of all that restoring it needs, its own included. Images may share some."""
    places = {(entry.repository, entry.digest): entry for entry in entries}
    referrers, families = by_subject(entries), {}

    def parts_of(entry: Entry) -> list[Entry]:
        children = (places.get((entry.repository, child)) for child in entry.content["children"])
        others = referrers.get(referrer_tag(entry.digest), ())
        return [*filter(None, children), *(each for each in others if each.repository == entry.repository)]

    parts = {part.id for entry in entries for part in parts_of(entry)}
    placed: set[int] = set()
    for image in sorted(
        entries, key=lambda entry: entry.id in parts
    ):  # Parts come last: tags can form a ring.
        if image.id not in placed:
            family, waiting = {image.id}, [image]
            while waiting:
                new = {part.id: part for part in parts_of(waiting.pop()) if part.id not in family}
                family.update(new)
                waiting += new.values()
            families[image.id] = family
            placed |= family
    return families
