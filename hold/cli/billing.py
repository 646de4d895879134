"""`hold billing`."""

from collections.abc import Mapping
from typing import Any

import click

from hold.base.did import Did
from hold.base.text import counted
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.output import format_time, print_table, report, say, warn
from hold.cli.paging import collect, limit_option
from hold.cli.params import DID, EXPIRY, TEXT
from hold.client import HoldClient
from hold.policy.billing.money import format_money
from hold.policy.quota.resources import format_amount

Json = Mapping[str, Any]

whose_option = click.option("--user", type=DID, help="Whose. Default: your own.")


@click.group("billing", invoke_without_command=True)
@whose_option
@connected
async def command(client: HoldClient, user: Did | None) -> None:
    """Buy, give and list packages and extra storage. With no subcommand, show what a user has."""
    _report_account(await client.query("getBillingAccount", {"userDid": user}))


@command.command("catalog")
@connected
async def catalog(client: HoldClient) -> None:
    """Show what is on offer."""
    offers = await client.query("getBillingCatalog")
    headers = ("Kind", "Name", ">Price", "Gives", "Description")
    report(offers, lambda: print_table(headers, _catalog_rows(offers), empty="Nothing is on offer."))


@command.command("subscribe")
@click.argument("package", type=TEXT)
@connected
async def subscribe(client: HoldClient, package: str) -> None:
    """Print the address of a page on which to pay for a package."""
    await report_checkout(client, kind="package", name=package)


@command.command("storage")
@click.argument("quantity", type=click.IntRange(min=1))
@connected
async def storage(client: HoldClient, quantity: int) -> None:
    """Print the address of a page on which to pay for units of extra storage."""
    await report_checkout(client, kind="storage", quantity=quantity)


@command.command("portal")
@connected
async def portal(client: HoldClient) -> None:
    """Print the address of your page at Stripe, to cancel or to change a card."""
    answer = await client.procedure("createPortalSession")
    report(answer, answer["url"])


@command.command("invoices")
@whose_option
@click.option("--all", "everyone", is_flag=True, help="Everyone's. For admins.")
@limit_option
@connected
async def invoices(client: HoldClient, user: Did | None, everyone: bool, limit: int | None) -> None:
    """List payments, newest first."""
    found = await collect(
        client.paginate("listInvoices", "invoices", {"userDid": user, "all": everyone}), limit
    )
    rows = (
        (
            format_time(each["paidAt"]),
            each["userDid"],
            each["description"],
            format_money(each["amount"], each["currency"]),
            each["status"].replace("_", " "),
            each["stripeId"],
        )
        for each in found
    )
    headers = ("Paid", "User", "For", ">Amount", "Status", "At Stripe")
    report({"invoices": found}, lambda: print_table(headers, rows, empty="There are no payments."))


@command.command("grant")
@click.argument("user", type=DID)
@click.argument("package", type=TEXT)
@click.option("--expires", type=EXPIRY, help="A duration from now, or a UTC date or time. Default: never.")
@connected
async def grant(client: HoldClient, user: Did, package: str, expires: str | None) -> None:
    """Give a user a package without payment."""
    body = {"userDid": user, "package": package, **({"expiresAt": expires} if expires else {})}
    _report_account(await client.procedure("grantPackage", body))


@command.command("revoke")
@click.argument("user", type=DID)
@click.argument("package", type=TEXT)
@connected
async def revoke(client: HoldClient, user: Did, package: str) -> None:
    """End a package that was given by hand."""
    answer = await client.procedure("revokePackage", {"userDid": user, "package": package})
    report(answer, f"Revoked {package}" if answer["revoked"] else f"{user} holds no {package} given by hand")


@command.command("sync")
@click.option("--user", type=DID, help="Read only this user's account.")
@click.option("--all", "everyone", is_flag=True, help="Also read every customer's account again.")
@click.option(
    "--write-off",
    is_flag=True,
    help="Count as cancelled what the Stripe key cannot reach. Needs --user.",
)
@connected
async def sync(client: HoldClient, user: Did | None, everyone: bool, write_off: bool) -> None:
    """Fetch missed events from Stripe now."""
    if user and everyone:
        raise click.UsageError("give --user or --all, not both")
    if write_off and not user:
        raise click.UsageError("--write-off needs --user")
    body = {"userDid": user, **({"writeOff": True} if write_off else {})} if user else {"all": everyone}
    answer = await client.procedure("syncBilling", body)
    report(answer, f"Stripe answered; {counted(answer['waiting'], 'event')} still to act on")


async def report_checkout(client: HoldClient, **order: Any) -> None:
    answer = await client.procedure("createCheckout", order)
    if answer.get("resumed"):  # Standard output stays a URL, for scripts that open it.
        warn("the subscription that you had cancelled renews again, so there is nothing to pay now")
    report(answer, answer["url"])


def _report_account(account: Json) -> None:
    def show() -> None:
        rows = (
            (
                f"package {each['package']}" if "package" in each else f"{format_size(each['bytes'])} more",
                each["origin"],
                _state(each),
                format_time(each["expiresAt"]) if "expiresAt" in each else None,
                _renewal(each),
            )
            for each in account["benefits"]
        )
        print_table(
            ("Benefit", "From", "State", "Expires", "Renews"), rows, empty="No packages or extra storage."
        )
        say(f"{counted(account['balance'], 'credit')}, {counted(account['pullsLeft'], 'extra pull')}")

    report(account, show)


def _state(benefit: Json) -> str:
    state = "in force" if benefit["active"] else "not paid"
    return f"{state}, debit on its way" if benefit.get("processing") else state


def _renewal(benefit: Json) -> str:
    if "stoppedBecause" in benefit:
        return f"no: {benefit['stoppedBecause']}"
    return "yes" if benefit["renews"] else "no"


def _catalog_rows(offers: Json) -> list[tuple[str, ...]]:
    def money(offer: Json, per: str = "") -> str:
        if not (offers["payments"] and "price" in offer):
            return "not for sale"
        return format_money(offer["price"], offers["currency"]) + (per and f" a {per}")

    rows: list[tuple[str, ...]] = [
        ("package", each["name"], money(each, each["interval"]), _package_gives(each), each["description"])
        for each in offers["packages"]
    ]
    if extra := offers.get("extraStorage"):
        bounds = f"From {extra['minQuantity']} to {extra['maxQuantity']} units"
        rows.append(("storage", "", money(extra, "month"), format_size(extra["unitBytes"]), bounds))
    for each in offers["creditPackages"]:
        gives = counted(each["credits"], "credit") + (f" and {each['bonus']:,} more" if each["bonus"] else "")
        rows.append(("credits", each["name"], money(each), gives, each["description"]))
    for each in offers["products"]:
        price = counted(each["price"], "credit")
        rows.append(("product", each["name"], price, _product_gives(each), each["description"]))
    return rows


def _package_gives(package: Json) -> str:
    parts = [f"tier {package['tier']}"] if "tier" in package else []
    parts += (
        f"{limit['resource']} {format_amount(limit['resource'], limit.get('value'))}"
        for limit in package["limits"]
    )
    if package["credits"]:
        parts.append(f"{counted(package['credits'], 'credit')} once")
    return ", ".join(parts)


def _product_gives(product: Json) -> str:
    if "bytes" in product:
        return f"{format_size(product['bytes'])} for {counted(product['days'], 'day')}"
    return counted(product["pulls"], "pull") if "pulls" in product else "an integrity check"
