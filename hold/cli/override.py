"""`hold override`."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from hold.base.did import Did
from hold.base.text import counted, without_none
from hold.cli.connection import connected
from hold.cli.limits import parse_amount
from hold.cli.options import F
from hold.cli.output import print_table, report
from hold.cli.paging import collect
from hold.cli.params import DID, EXPIRY, TEXT
from hold.client import HoldClient
from hold.policy.quota.resources import USER_RESOURCES, format_amount

_RULES = click.Choice(["max", "min", "set"])


def _whose(function: F) -> F:
    function = click.option("--pool", type=TEXT, help="A pool's name.")(function)
    return click.option("--user", type=DID, help="A user's DID.")(function)


def _target(function: F) -> F:
    function = click.option("--repository", type=TEXT, help="One of the user's repositories.")(function)
    return click.argument("resource", type=click.Choice(USER_RESOURCES))(_whose(function))


def _fields(user: Did | None, pool: str | None, **others: Any) -> dict[str, Any]:
    if (user is None) == (pool is None):
        raise click.UsageError("give either --user or --pool")
    fields = {"userDid": user, "pool": pool, **others}
    return without_none(**fields)


@click.group("override", invoke_without_command=True)
@_whose
@connected
async def command(client: HoldClient, user: Did | None, pool: str | None) -> None:
    """Raise, lower or replace single limits. With no subcommand, list them in the order they apply."""
    found = await collect(client.paginate("listOverrides", "overrides", {"userDid": user, "pool": pool}))
    report({"overrides": found}, lambda: _print_overrides(found))


@command.command("set")
@_target
@click.argument("value")
@click.option("--rule", type=_RULES, default="set", help="max only raises, min only lowers, set replaces.")
@click.option("--reason", type=TEXT)
@click.option("--expires", type=EXPIRY, help="A duration from now, or a UTC date or time.")
@connected
async def put(client: HoldClient, resource: str, value: str, expires: str | None, **fields: Any) -> None:
    """Override a limit. VALUE is a size, a count or `unlimited`."""
    amount = parse_amount(resource, value)
    body = _fields(resource=resource, value=amount, unlimited=amount is None, expiresAt=expires, **fields)
    override = await client.procedure("putOverride", body)
    report(override, lambda: _print_overrides([override]))


@command.command("remove")
@_target
@click.option("--rule", type=_RULES, help="Default: every rule.")
@connected
async def remove(client: HoldClient, **fields: Any) -> None:
    """Remove the overrides of one limit."""
    answer = await client.procedure("deleteOverride", _fields(**fields))
    report(answer, f"Removed {counted(answer['deleted'], 'override')}")


def _print_overrides(overrides: Sequence[Mapping[str, Any]]) -> None:
    rows = (
        (
            each.get("userDid") or f"pool {each['pool']}",
            each.get("repository"),
            each["resource"],
            each["rule"],
            format_amount(each["resource"], each.get("value")),
            each.get("expiresAt"),
            each.get("reason"),
        )
        for each in overrides
    )
    headers = ("For", "Repository", "Resource", "Rule", ">Value", "Expires", "Reason")
    print_table(headers, rows, empty="There are no overrides. Add one with `hold override set`.")
