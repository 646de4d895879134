"""`hold audit`."""

import json
from collections.abc import Sequence
from typing import Any

import click

from hold.base.clock import Clock, format_instant, parse_instant
from hold.base.units import parse_duration
from hold.cli.connection import connected
from hold.cli.output import format_time, print_table, report
from hold.cli.paging import collect, limit_option
from hold.cli.params import DID, TEXT, Parsed
from hold.client import HoldClient


def _parse_moment(text: str) -> str:
    try:
        return format_instant(
            Clock().now() - parse_duration(text) if text[-1:].islower() else parse_instant(text)
        )
    except (ValueError, OverflowError):
        raise ValueError(f"{text[:80]!r} is not a date such as 2030-01-31, or an age such as 7d") from None


_MOMENT = Parsed("time", _parse_moment)


@click.command("audit")
@click.option("--actor", type=DID, help="Who did it.")
@click.option("--subject", type=DID, help="Whom it is about.")
@click.option("--action", type=TEXT, help="The start of the action's name, such as crew.")
@click.option("--since", type=_MOMENT, help="A date or time in UTC, or an age such as 7d.")
@click.option("--until", type=_MOMENT, help="The same, and not included.")
@limit_option
@connected
async def command(client: HoldClient, limit: int | None, **filters: str | None) -> None:
    """Show who did what, newest first: everything for an admin, else the entries by or about you."""
    entries = await collect(client.paginate("listAuditLog", "entries", filters), limit)
    report({"entries": entries}, lambda: _print_entries(entries))


def _print_entries(entries: Sequence[dict[str, Any]]) -> None:
    rows = (
        (
            format_time(entry["at"]),
            entry.get("actor", "the hold"),
            entry["action"],
            entry.get("subject"),
            " ".join(
                f"{name}={json.dumps(item, ensure_ascii=False)}" for name, item in entry["detail"].items()
            ),
        )
        for entry in entries
    )
    print_table(("Time", "Actor", "Action", "Subject", "Detail"), rows, empty="No entries match.")
