"""`hold pool`."""

from collections.abc import Mapping
from typing import Any

import click

from hold.base.text import without_none
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.limits import parse_amount, print_pool
from hold.cli.options import F
from hold.cli.output import print_table, report
from hold.cli.paging import collect
from hold.cli.params import DID, TEXT
from hold.client import HoldClient
from hold.policy.quota.resources import MANIFESTS, REPOSITORIES, STORAGE

_LIMIT_FIELDS = (("limit", STORAGE), ("repositories", REPOSITORIES), ("manifests", MANIFESTS))

_name = click.argument("name", type=TEXT)
_description = click.option("--description", type=TEXT)


def _pool_options(function: F) -> F:
    for decorate in (
        click.option(
            "--add", "addMembers", type=DID, multiple=True, help="A member to add. Repeat it for more."
        ),
        click.option("--mode", type=click.Choice(["disabled", "soft", "hard", "inherit"])),
        click.option("--manifests", metavar="N", help="Or unlimited."),
        click.option("--repositories", metavar="N", help="Or unlimited."),
        click.option("--limit", metavar="SIZE", help="Storage, such as 500GB, or unlimited."),
        _description,
        _name,
    ):
        function = decorate(function)
    return function


@click.group("pool", invoke_without_command=True)
@click.option("--search", type=TEXT, help="Part of a name or description.")
@connected
async def command(client: HoldClient, search: str | None) -> None:
    """Manage quotas that teams share. With no subcommand, list them."""
    pools = await collect(client.paginate("listPools", "pools", {"search": search}))
    rows = [
        (
            pool["name"],
            len(pool["members"]),
            format_size(pool["used"]),
            format_size(pool["limits"][0].get("limit")),
            pool["state"],
            pool["description"],
        )
        for pool in pools
    ]
    headers = ("Pool", ">Members", ">Used", ">Limit", "State", "Description")
    empty = "There are no pools. Add one with `hold pool create`."
    report({"pools": pools}, lambda: print_table(headers, rows, empty=empty))


@command.command("show")
@_name
@connected
async def show(client: HoldClient, name: str) -> None:
    """Show a pool's limits, and each member's share."""
    _report_pool(await client.query("getPool", {"name": name}))


@command.command("create")
@_pool_options
@connected
async def create(client: HoldClient, **fields: Any) -> None:
    """Create a pool. A limit that is not given is unlimited."""
    await _put(client, fields, create=True)


@command.command("edit")
@_pool_options
@click.option("--remove", "removeMembers", type=DID, multiple=True, help="A member to take out.")
@connected
async def edit(client: HoldClient, **fields: Any) -> None:
    """Change the fields that are given."""
    await _put(client, fields, create=False)


@command.command("clone")
@click.argument("source", type=TEXT)
@_name
@_description
@connected
async def clone(client: HoldClient, source: str, name: str, description: str | None) -> None:
    """Copy a pool's limits, mode, members and overrides."""
    _report_pool(
        await client.procedure(
            "clonePool", {"source": source, "name": name, "description": description or ""}
        )
    )


@command.command("delete")
@_name
@connected
async def delete(client: HoldClient, name: str) -> None:
    """Delete a pool that has no members."""
    report(await client.procedure("deletePool", {"name": name}), f"Deleted pool {name}")


async def _put(client: HoldClient, fields: Mapping[str, Any], *, create: bool) -> None:
    body = without_none(**fields) | {
        "create": create,
        "unlimited": [],
    }
    for field, resource in _LIMIT_FIELDS:
        if field in body:
            amount = parse_amount(resource, body.pop(field))
            if amount is None:
                body["unlimited"].append(resource)
            else:
                body[field] = amount
    _report_pool(await client.procedure("putPool", body))


def _report_pool(pool: Mapping[str, Any]) -> None:
    report(pool, lambda: print_pool(pool))
