"""`hold pass`."""

import click

from hold.base.text import printable
from hold.base.units import MAX_SIZE
from hold.cli.connection import connected
from hold.cli.output import format_time, print_table, report
from hold.cli.paging import collect
from hold.cli.params import EXPIRY, TEXT
from hold.client import HoldClient


@click.group("pass", invoke_without_command=True)
@connected
async def command(client: HoldClient) -> None:
    """Manage pull passes, which raise the pull limit of a CI system. With no subcommand, list them."""
    await _list(client)


@command.command("list")
@connected
async def list_passes(client: HoldClient) -> None:
    """List the passes."""
    await _list(client)


@command.command("issue")
@click.option("--allowance", type=click.IntRange(1, MAX_SIZE), required=True, help="Pulls in each window.")
@click.option("--expires", type=EXPIRY, required=True, help="A duration from now, or a UTC date or time.")
@click.option("--label", type=TEXT, help="What it is for.")
@connected
async def issue(client: HoldClient, allowance: int, expires: str, label: str | None) -> None:
    """Print a new pass. The hold does not keep it, so it cannot be shown again."""
    body = {"allowance": allowance, "expiresAt": expires, "label": label}
    answer = await client.procedure("issuePullPass", body)
    issued = answer["pass"]
    note = f"Issued pass {issued['id']}, valid until {format_time(issued['expiresAt'])}"
    click.echo(printable(note), err=True)
    report(answer, answer["token"])


@command.command("revoke")
@click.argument("pass_id", metavar="ID", type=TEXT)
@connected
async def revoke(client: HoldClient, pass_id: str) -> None:
    """Revoke a pass, at once and for good."""
    report(await client.procedure("revokePullPass", {"id": pass_id}), f"Revoked pass {pass_id}")


async def _list(client: HoldClient) -> None:
    passes = await collect(client.paginate("listPullPasses", "passes"))
    passes.sort(key=lambda each: each["issuedAt"])
    rows = [
        (each["id"], each["state"], f"{each['allowance']:,}", format_time(each["expiresAt"]), each["label"])
        for each in passes
    ]
    headers = ("Id", "State", ">Allowance", "Expires", "Label")
    empty = "There are no pull passes. Make one with `hold pass issue`."
    report({"passes": passes}, lambda: print_table(headers, rows, empty=empty))
