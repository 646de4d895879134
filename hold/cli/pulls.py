"""`hold pulls`."""

from collections.abc import Mapping
from typing import Any

import click

from hold.base.clock import SECOND
from hold.base.did import Did
from hold.base.text import counted
from hold.base.units import format_duration
from hold.cli.connection import connected, pass_option
from hold.cli.output import format_time, report, say
from hold.cli.params import DID, TEXT
from hold.client import HoldClient


@click.group("pulls", invoke_without_command=True)
@click.option("--user", type=DID, help="Whose counter. Default: your own.")
@pass_option
@connected
async def command(client: HoldClient, user: Did | None) -> None:
    """Show how many pulls are left. Asking counts as none."""
    status = (await client.get_pull_status(user=user)).raw
    report(status, lambda: _print_status(status))


@command.command("reset")
@click.option("--user", "userDid", type=DID, help="A signed-in user's counter.")
@click.option("--address", type=TEXT, help="An anonymous client's, by IP address.")
@click.option("--pass-id", "passId", type=TEXT, metavar="ID", help="A pull pass's.")
@click.option("--all", is_flag=True, help="Everyone's.")
@connected
async def reset(client: HoldClient, **fields: Any) -> None:
    """Set a pull counter back to zero."""
    named = [value for value in fields.values() if value]
    if len(named) != 1:
        raise click.UsageError("give one of --user, --address, --pass-id and --all")
    whose = "everyone" if fields["all"] else named[0]
    report(await client.procedure("resetPulls", fields), f"Reset the pulls of {whose}")


def _print_status(status: Mapping[str, Any]) -> None:
    if "limit" not in status:
        say("This hold does not limit pulls." if status["policy"] == "off" else "Pulls are unlimited.")
    else:
        window = format_duration(status["windowSeconds"] * SECOND)
        beyond = "refused" if status["policy"] == "reject" else "delayed"
        say(f"{status['remaining']:,} of {counted(status['limit'], 'pull')} left", "bold")
        say(f"The limit is for {window}; further pulls are {beyond}")
    if "resetsAt" in status:
        say(f"Resets at {format_time(status['resetsAt'])}")
    if status["extra"]:
        say(f"{counted(status['extra'], 'extra pull')} from packs")
