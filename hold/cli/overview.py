"""`hold overview`."""

from collections.abc import Mapping
from typing import Any

import click

from hold.base.byte_sums import terms_of
from hold.base.text import counted
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.output import print_table, report, say, warn
from hold.client import HoldClient


@click.command("overview")
@click.option("--top", type=click.IntRange(1, 100), default=10, help="How many of the largest users to list.")
@connected
async def command(client: HoldClient, top: int) -> None:
    """Show how used, saved and physical bytes add up, the free space of a disk, and the largest users."""
    figures = await client.query("getOverview", {"top": top})
    report(figures, lambda: _show(figures))


def _show(figures: Mapping[str, Any]) -> None:
    crew = f"{counted(figures['crew'], 'member')}, {figures['unlimitedCrew']} of them unlimited"
    terms = (
        (term.sign or " ", term.name, format_size(term.size), term.meaning) for term in terms_of(figures)
    )
    print_table(("", "Figure", ">Bytes", "Meaning"), terms)
    say("")
    say(f"Saved: {format_size(figures['savedBytes'])} in all, by storing each layer once.")
    say(f"Promised: {format_size(figures['promisedBytes'])}, in the limits of {crew}.")
    if disk := figures.get("disk"):
        say(f"Free on the disk: {format_size(disk['freeBytes'])} of {format_size(disk['totalBytes'])}.")
        if disk["low"]:
            warn("the disk is nearly full, and pushes fail when it is. Make it larger, or run `hold gc`")
    say("")
    rows = (
        (user["userDid"], format_size(user["used"]), format_size(user.get("limit")))
        for user in figures["topUsers"]
    )
    print_table(("User", ">Used", ">Limit"), rows, empty="Nobody has pushed an image yet.")
