"""`hold login`."""

import click

from hold.cli.connection import connected
from hold.cli.output import format_time, report
from hold.client import HoldClient


@click.command("login")
@connected
async def command(client: HoldClient) -> None:
    """Print a one-time link that signs a browser in to the console.

    It signs in as your key, by default the operator's. It needs no PDS, directory or internet.
    """
    link = await client.procedure("createLoginLink")
    click.echo(
        f"Open this link in a browser. It works once, until {format_time(link['expiresAt'])}.", err=True
    )
    report(link, link["url"])
