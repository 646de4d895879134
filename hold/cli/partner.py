"""`hold partner`."""

import click

from hold.cli.connection import connected
from hold.cli.output import format_time, print_table, report
from hold.cli.paging import collect
from hold.cli.params import TEXT
from hold.client import HoldClient


@click.group("partner", invoke_without_command=True)
@connected
async def command(client: HoldClient) -> None:
    """Manage the partners that repositories are attributed to. With no subcommand, list them."""
    await _list(client)


@command.command("list")
@connected
async def list_partners(client: HoldClient) -> None:
    """List the partners."""
    await _list(client)


@command.command("add")
@click.argument("partner", metavar="ID", type=TEXT)
@click.option("--name", type=TEXT, help="A name for people.")
@connected
async def add(client: HoldClient, partner: str, name: str | None) -> None:
    """Register a partner, or rename one."""
    answer = await client.procedure("putPartner", {"id": partner, "name": name})
    report(answer, f"Registered {partner}. A push names it with `hold push --partner {partner}`.")


async def _list(client: HoldClient) -> None:
    partners = await collect(client.paginate("listPartners", "partners"))
    rows = [
        (each["id"], f"{each['repositories']:,}", format_time(each["createdAt"]), each["name"])
        for each in partners
    ]
    headers = ("Partner", ">Repositories", "Registered", "Name")
    empty = "There are no partners. Register one with `hold partner add`."
    report({"partners": partners}, lambda: print_table(headers, rows, empty=empty))
