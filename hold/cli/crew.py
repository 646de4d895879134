"""`hold crew`."""

from collections.abc import Sequence
from typing import Any

import click

from hold.base.did import Did
from hold.cli.connection import connected
from hold.cli.options import F
from hold.cli.output import format_time, print_table, report
from hold.cli.paging import collect, limit_option
from hold.cli.params import DID, TEXT, Parsed
from hold.client import HoldClient, Member

_PERMISSIONS = (("read", "blob:read"), ("write", "blob:write"), ("admin", "crew:admin"))
_MAX_SEARCH_LENGTH = 256


def _parse_permissions(text: str) -> list[str]:
    words = text.replace(",", " ").split()
    if words == ["none"]:
        return []
    known = {name: full for short, full in _PERMISSIONS for name in (short, full)}
    if not words or not known.keys() >= set(words):
        raise ValueError(f"{text!r} is not a list of read, write and admin, or the word none")
    return list(dict.fromkeys(known[word] for word in words))


def _member_options(function: F) -> F:
    for decorate in (
        click.option("--role", type=TEXT, help="A label. It grants nothing."),
        click.option(
            "--name", type=TEXT, help="What their images' names start with, such as ci. '' for none."
        ),
        click.option("--tier", type=TEXT, help="The quota tier, or '' for the default one."),
        click.option(
            "--permissions",
            type=Parsed("list", _parse_permissions),
            help="Some of read,write,admin, or none. A new member gets read,write.",
        ),
        click.argument("member", metavar="DID", type=DID),
    ):
        function = decorate(function)
    return function


@click.group("crew", invoke_without_command=True)
@connected
async def command(client: HoldClient) -> None:
    """Manage who may use the hold. With no subcommand, list them."""
    _report_crew(await collect(client.list_crew()))


@command.command("list")
@click.option("--search", type=TEXT, help="Part of a DID, name, role or tier.")
@limit_option
@connected
async def list_members(client: HoldClient, search: str | None, limit: int | None) -> None:
    """List the members."""
    _report_crew(await collect(client.list_crew(search=search), limit))


@command.command("add")
@_member_options
@connected
async def add(client: HoldClient, member: Did, **fields: Any) -> None:
    """Add a member. Adding one again changes only the fields given."""
    _report_member(await client.put_crew(member, **fields))


@command.command("set")
@_member_options
@connected
async def change(client: HoldClient, member: Did, **fields: Any) -> None:
    """Change a member's permissions, tier, name or role."""
    if all(value is None for value in fields.values()):
        raise click.UsageError("give --permissions, --tier, --name or --role")
    # Check first that the member exists. Otherwise putCrew would add a mistyped DID, with the right to write.
    similar = await collect(client.list_crew(search=member[:_MAX_SEARCH_LENGTH]))
    if member not in (found.member for found in similar):
        raise click.ClickException(f"{member} is not a member; use `hold crew add`")
    _report_member(await client.put_crew(member, **fields))


@command.command("remove")
@click.argument("member", metavar="DID", type=DID)
@connected
async def remove(client: HoldClient, member: Did) -> None:
    """Remove a member. Their images stay, and their access tokens go. Only `hold crew add` lets them back in."""
    removed = await client.remove_crew(member)
    report({"removed": removed}, f"Removed {member}" if removed else f"{member} was not a member")


@command.command("free-name")
@click.argument("name", type=TEXT)
@connected
async def free_name(client: HoldClient, name: str) -> None:
    """Let another DID have a handle or a member's name. Whoever gets it supplies the images of that name."""
    freed = await client.free_name(name)
    report({"freed": freed}, f"Freed {name}" if freed else f"{name} was not bound")


def _report_crew(crew: Sequence[Member]) -> None:
    report({"crew": [member.raw for member in crew]}, lambda: _print_crew(crew))


def _report_member(member: Member) -> None:
    report(member.raw, lambda: _print_crew([member]))


def _print_crew(crew: Sequence[Member]) -> None:
    short = {full: name for name, full in _PERMISSIONS}
    rows = (
        (
            item.member,
            item.role,
            ",".join(short.get(name, name) for name in item.permissions),
            item.tier,
            format_time(item.added_at),
            item.name,
        )
        for item in crew
    )
    print_table(("Member", "Role", "Permissions", "Tier", "Added", "Name"), rows, empty="No members match.")
