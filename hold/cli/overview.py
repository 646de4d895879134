"""`hold overview`."""

from collections.abc import Mapping
from typing import Any

import click

from hold.base.text import counted
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.output import print_table, report, say
from hold.client import HoldClient


@click.command("overview")
@click.option("--top", type=click.IntRange(1, 100), default=10, help="How many of the largest users to list.")
@connected
async def command(client: HoldClient, top: int) -> None:
    """Show promised, used and physical bytes, what deduplication saves, and the largest users."""
    figures = await client.query("getOverview", {"top": top})
    report(figures, lambda: _show(figures))


def _show(figures: Mapping[str, Any]) -> None:
    crew = f"{counted(figures['crew'], 'member')}, {figures['unlimitedCrew']} of them unlimited"
    print_table(
        ("Figure", ">Bytes", "Meaning"),
        (
            ("Promised", format_size(figures["promisedBytes"]), f"the limits of {crew}"),
            ("Used", format_size(figures["usedBytes"]), "what users are charged for"),
            ("Physical", format_size(figures["physicalBytes"]), "what storage holds"),
            ("Trash", format_size(figures.get("trashBytes", 0)), "the part of that which waits in the trash"),
            ("Saved", format_size(figures["savedBytes"]), "by storing each layer once"),
        ),
    )
    say("")
    rows = (
        (user["userDid"], format_size(user["used"]), format_size(user.get("limit")))
        for user in figures["topUsers"]
    )
    print_table(("User", ">Used", ">Limit"), rows, empty="Nobody has pushed an image yet.")
