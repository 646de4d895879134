"""`hold access-token`."""

import sys
from fnmatch import fnmatchcase

import click

from hold.base.did import Did
from hold.base.text import printable
from hold.cli.connection import connected, waits_for_a_local_start
from hold.cli.output import format_time, print_table, report, warn
from hold.cli.params import DID, EXPIRY, TEXT
from hold.client import HoldClient
from hold.protocol.identity.tokens import ACCESS_TOKEN_PREFIX

_LONGEST_SHOWN = 40
_user_option = click.option("--user", type=DID, help="Whose tokens, for an admin. Default: your own.")


@click.group("access-token", invoke_without_command=True)
@connected
async def command(client: HoldClient) -> None:
    """Manage the passwords for `docker login` and HOLD_TOKEN. With no subcommand, list yours."""
    await _list(client, None)


@command.command("create")
@click.argument("name", type=TEXT)
@click.option(
    "--access",
    type=click.Choice(["read", "write", "delete"]),
    default="write",
    show_default=True,
    help="Each includes those before it.",
)
@click.option(
    "--repository",
    "repositories",
    type=TEXT,
    metavar="GLOB",
    multiple=True,
    help="Only for these images, such as ci/app or 'ci/*'. May be repeated.",
)
@click.option("--expires", type=EXPIRY, help="A duration from now, or a UTC date or time. Default: never.")
@waits_for_a_local_start
@connected
async def create(
    client: HoldClient, name: str, access: str, repositories: tuple[str, ...], expires: str | None
) -> None:
    """Print a new token, which cannot be shown again. NAME says what it is for.

    \b
    hold access-token create laptop | docker login localhost:8080 -u me --password-stdin
    """
    caller = await client.get_caller()
    created = await client.create_access_token(
        name, access, repositories=repositories or None, expires_at=expires
    )
    notes = [f"Created the token {created.id}, with {access} access. It is not shown again."]
    if caller.registry and sys.stdout.isatty():
        notes.append(f"Give it as the password to: docker login {caller.registry} -u {caller.name or 'me'}")
    if caller.registry and access != "read":
        notes.append(
            f"Your images are named {caller.registry}/{caller.name}/REPOSITORY:TAG"
            if caller.name
            else f"To push with it, you need a name: an admin can run `hold crew set {caller.did} --name NAME`"
        )
    owners = [glob.partition("/")[0] if "/" in glob else "*" for glob in repositories]
    if owners and access != "read" and not any(fnmatchcase(caller.name or "", owner) for owner in owners):
        warn(
            f"only an image's owner may push it, and no --repository starts with {caller.name or 'your name'}/"
        )
    for note in notes:
        click.echo(printable(note), err=True)
    report(created.raw, created.token)


@command.command("list")
@_user_option
@connected
async def list_tokens(client: HoldClient, user: Did | None) -> None:
    """List the tokens."""
    await _list(client, user)


@command.command("revoke")
@click.argument("which", metavar="ID|NAME", type=TEXT)
@_user_option
@connected
async def revoke(client: HoldClient, which: str, user: Did | None) -> None:
    """Revoke a token, at once and for good."""
    if which.startswith(ACCESS_TOKEN_PREFIX) and len(which) > _LONGEST_SHOWN:
        raise click.ClickException(
            "that is the token itself: give its id or name, from `hold access-token list`"
        )
    ids = [token.id for token in await client.list_access_tokens(user=user) if token.name == which] or [which]
    if len(ids) > 1:
        raise click.ClickException(f"{len(ids)} tokens have that name: give one of the ids {', '.join(ids)}")
    if not await client.revoke_access_token(ids[0]):
        raise click.ClickException(
            f"there is no token {which!r}: see `hold access-token list`, and --user for another's"
        )
    report({"revoked": True, "id": ids[0]}, f"Revoked the token {ids[0]}")


async def _list(client: HoldClient, user: Did | None) -> None:
    tokens = await client.list_access_tokens(user=user)
    rows = [
        (
            token.id,
            token.name,
            token.access,
            " ".join(token.repositories or ["all"]),
            format_time(token.expires_at) if token.expires_at else "never",
            format_time(token.last_used_at) if token.last_used_at else "never",
        )
        for token in tokens
    ]
    headers = ("Id", "Name", "Access", "Repositories", "Expires", "Last used")
    empty = "There are no access tokens. Make one with `hold access-token create NAME`."
    report({"tokens": [token.raw for token in tokens]}, lambda: print_table(headers, rows, empty=empty))
