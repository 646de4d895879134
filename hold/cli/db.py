"""`hold db`."""

import click

from hold.base.text import counted
from hold.cli.config import config_options, local_settings
from hold.cli.options import json_option
from hold.cli.output import report
from hold.cli.progress import spinner
from hold.cli.running import run


@click.group("db")
@config_options
def command() -> None:
    """Move the database to another engine."""


@command.command("copy")
@click.argument("url")
@config_options
@json_option
def copy(url: str) -> None:
    """Copy the SQLite database into the empty PostgreSQL database at URL, and verify every row.

    Stop the hold first. Give the password in PGPASSWORD, where other users cannot see it.
    """
    settings = local_settings()
    from hold.ops.db_copy import copy_database

    with spinner("Copying") as progress:
        rows = run(copy_database(settings, url, progress))
    report(
        {"rows": rows},
        f"Copied and verified {counted(sum(rows.values()), 'row')} in {counted(len(rows), 'table')}. "
        "Set database.url to that URL, keep the key files, and start the hold.",
    )
