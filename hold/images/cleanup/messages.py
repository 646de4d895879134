"""What a clean-up tells people: its warnings, and its alert."""

from typing import Literal

from hold.base.clock import format_instant
from hold.base.did import Did
from hold.base.quantities import Duration
from hold.base.text import counted
from hold.base.units import format_duration, format_size
from hold.images.cleanup.choice import Choice, Exemption
from hold.images.cleanup.removal import Outcome
from hold.images.manifests.immutable_tags import ImmutableTags
from hold.policy.alerts.service import Alert
from hold.records.removals.entries import Why

Cause = Literal["own-policy", "tier-policy", "admin"]

_MOST_NAMED = 10


def about_exemptions(choice: Choice, grace: Duration, pds_problem: str | None) -> list[str]:
    def about(exemption: Exemption, count: int) -> str:
        images, manifests = counted(count, "image"), counted(count, "manifest")
        return {
            "appview": f"{images} that came through an AppView, as those were not included",
            "immutable": f"{images} with an immutable tag",
            "takedown": f"{manifests} belonging to an image that is taken down, in case that is lifted",
            "waiting": f"{manifests} ({format_size(choice.waiting)}) pushed in the last {format_duration(grace)} "
            "without a tag, as an index may be on the way. If none is, delete them by digest",
            "tags-unknown": f"{images} whose tags in the owner's PDS are not known for certain"
            + (f" ({pds_problem})" if pds_problem else ""),
        }[exemption]

    return [f"left alone: {about(*each)}" for each in sorted(choice.exempt.items())]


def about_changes(choice: Choice, outcome: Outcome) -> list[str]:
    count = len(choice.images) - len(outcome.images)
    return (
        [f"left alone: {counted(count, 'image')} pushed, pulled or deleted during the run"] if count else []
    )


def about_immutable_tags(choice: Choice, immutable: ImmutableTags) -> list[str]:
    nodes = (node for going in choice.images for node in (going.image, *going.parts))
    names = [
        f"{node.key.repository}:{tag}"
        for node in nodes
        for tag in node.tags
        if immutable.cover(node.key.repository, tag)
    ]
    return [
        f"{name} is immutable, but that does not keep it from being deleted by name"
        for name in names[:_MOST_NAMED]
    ]


def removal_alert(user: Did, outcome: Outcome, why: Why, cause: Cause, given_up: int) -> Alert:
    """`given_up` is how many images have left the trash at once, because it was too small."""
    images = [going.image for going in outcome.images]
    names = [
        f"{image.key.repository}:{image.tags[0]}" if image.tags else "@".join(image.key)
        for image in images[-_MOST_NAMED:]
    ]
    data = {
        "userDid": user,
        "cause": cause,
        "images": len(images),
        "manifests": outcome.manifests,
        "freed": outcome.freed,
        "trashUntil": format_instant(why.trash_until or why.removed_at),
        "givenUp": given_up,
        "examples": names,
    }
    summary = (
        f"Clean-up moved {counted(len(images), 'image')} to the trash, and freed {format_size(outcome.freed)}"
    )
    return Alert("retention.removed", summary, data)
