"""`hold alerts`."""

from collections.abc import Sequence
from typing import Any

import click

from hold.base.text import counted
from hold.cli.connection import connected
from hold.cli.output import format_time, print_table, report, say
from hold.cli.paging import collect, limit_option
from hold.cli.params import TEXT
from hold.client import HoldClient

_channel_argument = click.argument("channel", type=click.Choice(["webhook", "email"]))


@click.group("alerts", invoke_without_command=True)
@connected
async def command(client: HoldClient) -> None:
    """Choose where your alerts go, and follow their delivery. With no subcommand, show where they go."""
    answer = await client.query("getAlertContacts")
    rows = (
        (contact["channel"], contact["address"], "confirmed" if contact["confirmed"] else "awaiting its code")
        for contact in answer["contacts"]
    )
    empty = "You have no address for alerts; add one with `hold alerts set`."
    report(answer, lambda: print_table(("Channel", "Address", "State"), rows, empty=empty))


@command.command("set")
@_channel_argument
@click.argument("address", type=TEXT)
@connected
async def put(client: HoldClient, channel: str, address: str) -> None:
    """Send a confirmation code to a URL or e-mail address."""
    answer = await client.procedure("putAlertContact", {"channel": channel, "address": address})

    def show() -> None:
        if "secret" in answer:
            say(f"Signing secret, shown only now: {answer['secret']}")
        say(f"A code is on its way. When it comes, run: hold alerts confirm {channel} CODE")

    report(answer, show)


@command.command("confirm")
@_channel_argument
@click.argument("code", type=TEXT)
@connected
async def confirm(client: HoldClient, channel: str, code: str) -> None:
    """Start using the address that the code was sent to."""
    answer = await client.procedure("confirmAlertContact", {"channel": channel, "code": code})
    report(answer, f"Alerts now go to {answer['contact']['address']}")


@command.command("remove")
@_channel_argument
@connected
async def remove(client: HoldClient, channel: str) -> None:
    """Stop your alerts by one channel."""
    answer = await client.procedure("removeAlertContact", {"channel": channel})
    report(answer, f"Removed your {channel}" if answer["removed"] else f"You had no {channel}")


@command.command("test")
@click.option("--operator", is_flag=True, help="Send it to the destinations in the hold's settings.")
@connected
async def send_test(client: HoldClient, operator: bool) -> None:
    """Send yourself a test alert."""
    answer = await client.procedure("sendTestAlert", {"operator": operator})
    report(answer, f"Queued {answer['id']}; `hold alerts list` shows whether it arrived")


@command.command("list")
@click.option("--status", type=click.Choice(["pending", "delivered", "failed"]))
@click.option("--recipient", type=TEXT, help="A DID, or the word operator.")
@limit_option
@connected
async def list_deliveries(client: HoldClient, limit: int | None, **filters: str | None) -> None:
    """List deliveries, newest first: everyone's for an admin, else your own."""
    deliveries = await collect(client.paginate("listAlerts", "deliveries", filters), limit)
    report({"deliveries": deliveries}, lambda: _print_deliveries(deliveries))


@command.command("retry")
@click.argument("alert_id", metavar="[ID]", type=TEXT, required=False)
@connected
async def retry(client: HoldClient, alert_id: str | None) -> None:
    """Send a failed alert again, or with no ID, all of them."""
    answer = await client.procedure("retryAlerts", {"id": alert_id})
    report(answer, f"Queued {counted(answer['retried'], 'failed message')} again")


def _print_deliveries(deliveries: Sequence[dict[str, Any]]) -> None:
    names = ("id", "kind", "recipient", "channel", "status", "attempts", "error")
    rows = ((format_time(item["createdAt"]), *map(item.get, names)) for item in deliveries)
    headers = ("Raised", "Id", "Kind", "Recipient", "Channel", "Status", ">Attempts", "Error")
    print_table(headers, rows, empty="No alerts match.")
