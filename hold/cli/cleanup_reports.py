"""Showing what `hold rm` and `hold retention` removed, or would remove."""

from collections import defaultdict

import click

from hold.base.image_names import is_referrer_tag
from hold.base.text import counted
from hold.base.units import format_size
from hold.cli.output import format_time, print_table, say, warn
from hold.client import Cleanup, RemovedManifest

dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Only show what would go, and what that would free."
)
appview_option = click.option(
    "--include-appview", is_flag=True, help="Also remove images that came through an AppView."
)


def print_images(cleanup: Cleanup, *, reasons: bool = True) -> None:
    parts: defaultdict[tuple[str, str | None], list[RemovedManifest]] = defaultdict(list)
    for item in cleanup.manifests:
        parts[item.repository, item.part_of].append(item)

    def tags_of(image: RemovedManifest) -> str:
        theirs = (tag for part in parts[image.repository, image.digest] for tag in part.tags)
        return ", ".join([*image.tags, *(tag for tag in theirs if not is_referrer_tag(tag))])

    rows = [
        (
            item.repository or "(unknown)",
            tags_of(item),
            1 + len(parts[item.repository, item.digest]),
            format_size(item.size),
            item.pushed_at and format_time(item.pushed_at),
            *[item.reason] * reasons,
            item.digest,
        )
        for item in cleanup.manifests
        if item.part_of is None
    ]
    print_table(("Repository", "Tags", ">Manifests", ">Size", "Pushed", *["Why"] * reasons, "Digest"), rows)


def print_trashing(cleanup: Cleanup, *, dry_run: bool) -> None:
    print_images(cleanup)
    images, freed = counted(cleanup.images, "image"), format_size(cleanup.freed)
    if dry_run:
        say(f"Would move {images} to the trash, and free {freed}. Nothing was removed.")
    else:
        undo = " `hold trash restore` brings one back." if cleanup.images else ""
        say(f"Moved {images} to the trash, and freed {freed}.{undo}")


def print_warnings(cleanup: Cleanup) -> None:
    for warning in cleanup.warnings:
        warn(warning)
    for uri in cleanup.remaining_records:
        warn(f"the record {uri} stays in its owner's PDS")
    if cleanup.remaining_records:
        warn(
            "the hold ignores such a record, but the AppView lists the image until its owner deletes it there, or "
            "deletes the record in the PDS with com.atproto.repo.deleteRecord"
        )
