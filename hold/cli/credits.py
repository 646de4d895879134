"""`hold credits`."""

import secrets
from collections.abc import Mapping
from typing import Any

import click

from hold.base.did import Did
from hold.base.text import counted
from hold.cli.billing import report_checkout, whose_option
from hold.cli.connection import connected
from hold.cli.output import format_time, print_table, report, say
from hold.cli.paging import collect, limit_option
from hold.cli.params import DID, TEXT
from hold.client import HoldClient

_key_option = click.option(
    "--idempotency-key",
    "once",
    type=TEXT,
    default=lambda: secrets.token_hex(16),
    help="Running the command again with the same text does nothing more. Default: a new one.",
)


@click.group("credits", invoke_without_command=True)
@whose_option
@limit_option
@connected
async def command(client: HoldClient, user: Did | None, limit: int | None) -> None:
    """Buy, spend and give credits. With no subcommand, show the ledger, newest first."""
    entries = await collect(client.paginate("listCreditEntries", "entries", {"userDid": user}), limit)
    rows = (
        (
            format_time(each["at"]),
            f"{each['amount']:+}",
            each["balance"],
            each["kind"].replace("_", " "),
            each["note"],
        )
        for each in entries
    )
    headers = ("Time", ">Credits", ">Balance", "Kind", "Note")
    report({"entries": entries}, lambda: print_table(headers, rows, empty="There are no credits yet."))


@command.command("buy")
@click.argument("package", type=TEXT)
@connected
async def buy(client: HoldClient, package: str) -> None:
    """Print the address of a page on which to pay for a credit package."""
    await report_checkout(client, kind="credits", name=package)


@command.command("spend")
@click.argument("product", type=TEXT)
@_key_option
@connected
async def spend(client: HoldClient, product: str, once: str) -> None:
    """Buy one of the products in `hold billing catalog`."""
    answer = await client.procedure("spendCredits", {"product": product, "idempotencyKey": once})
    done = "Already bought" if answer["repeated"] else "Bought"
    report(answer, f"{done} {product}; {counted(answer['balance'], 'credit')} left")


@command.command("purchases")
@whose_option
@limit_option
@connected
async def purchases(client: HoldClient, user: Did | None, limit: int | None) -> None:
    """List what credits were spent on, and what integrity checks found."""
    found = await collect(client.paginate("listPurchases", "purchases", {"userDid": user}), limit)

    def show() -> None:
        rows = (
            (each["id"], format_time(each["at"]), each["product"], each["price"], _outcome(each))
            for each in found
        )
        print_table((">Id", "Time", "Product", ">Credits", "Outcome"), rows, empty="Nothing was bought.")
        for each in found:
            for problem in each.get("report", {}).get("problems", ()):
                say(f"Check {each['id']}: {problem['digest']} is {problem['problem']}", "red")

    report({"purchases": found}, show)


@command.command("grant")
@click.argument("user", type=DID)
@click.argument("amount", type=click.IntRange(min=1))
@click.option("--take", is_flag=True, help="Take the credits away instead.")
@click.option("--note", type=TEXT, default="", help="The user sees it in the ledger.")
@_key_option
@connected
async def grant(client: HoldClient, user: Did, amount: int, take: bool, note: str, once: str) -> None:
    """Give a user credits without payment."""
    body = {"userDid": user, "amount": -amount if take else amount, "note": note, "idempotencyKey": once}
    answer = await client.procedure("grantCredits", body)
    report(answer, f"{user} has {counted(answer['balance'], 'credit')}")


def _outcome(purchase: Mapping[str, Any]) -> str:
    if found := purchase.get("report"):
        return f"{found['damaged']} of {counted(found['blobs'], 'blob')} damaged"
    return ": ".join(filter(None, (purchase["state"], purchase.get("reason"))))
