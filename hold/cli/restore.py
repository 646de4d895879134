"""`hold restore`."""

from typing import IO, TYPE_CHECKING

import click

from hold.base.clock import Clock
from hold.base.text import counted
from hold.cli.config import config_options, local_settings
from hold.cli.options import json_option
from hold.cli.output import report, warn
from hold.cli.progress import spinner
from hold.cli.running import run

if TYPE_CHECKING:
    from hold.ops.replacement import Outcome


@click.command("restore")
@click.argument("file", type=click.File("rb"))
@click.option("--force", is_flag=True, help="Replace a database or keys that are already there.")
@click.option(
    "--adopt", is_flag=True, help="Also take over the storage. Only if the former hold is gone for good."
)
@config_options
@json_option
def command(file: IO[bytes], force: bool, adopt: bool) -> None:
    """Bring back the database and keys from a backup, on either engine. Stop the hold first.

    FILE may be - for stdin. A damaged backup changes nothing.

    Until it is adopted, the restored hold deletes nothing, and sends no crawl request, payment or alert to
    users. After a disaster, give --adopt. In a drill, do not.
    """
    settings = local_settings()
    from hold.ops.restore import restore

    with spinner("Restoring"):
        outcome = run(restore(settings, Clock(), file, force=force, adopt=adopt))
    report_outcome("Restored", outcome)


def report_outcome(verb: str, outcome: "Outcome") -> None:
    for warning in outcome.warnings:
        warn(warning)
    report(
        outcome.to_json(),
        f"{verb} {outcome.did}: {counted(outcome.records, 'record')}, {outcome.crew:,} crew, "
        f"{counted(outcome.users, 'user')} with images.",
    )
