"""Showing what `hold rm` and `hold retention` removed, or would remove."""

from collections import Counter

import click

from hold.base.text import counted
from hold.base.units import format_size
from hold.cli.output import format_time, print_table, say, warn
from hold.client import Cleanup

dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Only show what would go, and what that would free."
)
appview_option = click.option(
    "--include-appview", is_flag=True, help="Also remove images that came through an AppView."
)


def print_images(cleanup: Cleanup, *, reasons: bool = True) -> None:
    parts = Counter((item.repository, item.part_of) for item in cleanup.manifests)
    rows = [
        (
            item.repository or "(unknown)",
            ", ".join(item.tags),
            1 + parts[item.repository, item.digest],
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
