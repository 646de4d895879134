"""`hold report`."""

import sys
from collections.abc import Mapping
from typing import Any

import click

from hold.base.text import printable
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.options import F, given
from hold.cli.output import print_table, report
from hold.cli.params import DID, TEXT
from hold.client import HoldClient
from hold.policy.metering.export import report_csv


def _period(function: F) -> F:
    function = click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with sizes in bytes.")(function)
    return click.argument("start", type=TEXT)(click.argument("end", type=TEXT)(function))


@click.group("report")
def command() -> None:
    """Report storage over time and downloaded bytes.

    START and END are UTC dates such as 2030-01-01. START is included and END is not.
    """


@command.command("attribution")
@click.argument("partner", type=TEXT)
@_period
@connected
async def attribution(client: HoldClient, as_csv: bool, **params: str) -> None:
    """For each of a partner's repositories, from the date START up to the date END."""
    await _show(client, "getAttributionReport", params, as_csv)


@command.command("usage")
@_period
@click.option("--user", "userDid", type=DID, help="One user, by repository.")
@connected
async def usage(client: HoldClient, as_csv: bool, **params: str | None) -> None:
    """For each user, from the date START up to the date END."""
    await _show(client, "getUsageReport", params, as_csv)


async def _show(client: HoldClient, method: str, params: Mapping[str, str | None], as_csv: bool) -> None:
    if as_csv and given("--json"):
        raise click.UsageError("give --csv or --json, not both")
    found = await client.query(method, params)
    if as_csv:
        if sys.stdout.isatty():
            for row in found.get("repositories", ()):
                row["repository"] = printable(row["repository"])
        click.echo(report_csv(found).encode(), nl=False)
    else:
        report(found, lambda: _print_report(found))


def _print_report(found: Mapping[str, Any]) -> None:
    def figures(item: Mapping[str, Any]) -> tuple[str, str]:
        return f"{item['byteHours']:,}", format_size(item["egressBytes"])

    if "repositories" in found:
        names = ["User", "Repository"]
        rows = [[each["userDid"], each["repository"], *figures(each)] for each in found["repositories"]]
        total = ["Total", " ", *figures(found)]
    else:
        names = ["User"]
        rows = [[each.get("userDid", "(no owner)"), *figures(each)] for each in found["users"]]
        total = ["Total", *figures(found)]
    empty = f"Nothing was stored or downloaded from {found['start']} up to {found['end']}."
    print_table([*names, ">Byte-hours", ">Downloaded"], [*rows, total] if rows else [], empty=empty)
