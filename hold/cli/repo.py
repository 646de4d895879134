"""`hold repo`."""

from pathlib import Path
from typing import BinaryIO

import click

from hold.base.clock import Clock
from hold.base.units import format_size
from hold.cli.config import config_options, local_settings
from hold.cli.options import json_option
from hold.cli.output import report
from hold.cli.progress import spinner
from hold.cli.restore import report_outcome
from hold.cli.running import run


@click.group("repo")
@config_options
def command() -> None:
    """The signed repo: the public records, without keys or private data."""


@command.command("export")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@config_options
@json_option
def export(file: Path) -> None:
    """Write the repo to FILE, while the hold serves."""
    settings = local_settings()
    from hold.ops.backup import export_car

    with spinner("Exporting"):
        made = run(export_car(settings, file))
    report(made, f"Wrote {file} ({format_size(made['bytes'])}).")


@command.command("import")
@click.argument("file", type=click.File("rb"))
@click.option("--force", is_flag=True, help="Replace the records of a hold that is already in use.")
@click.option("--new-key", is_flag=True, help="Go on though the key at database.key_path did not sign FILE.")
@config_options
@json_option
def import_(file: BinaryIO, force: bool, new_key: bool) -> None:
    """Take over the records in FILE, a CAR of this hold's DID. Stop the hold first.

    FILE may be - for stdin. A damaged file, or one of another DID, changes nothing.
    """
    settings = local_settings()
    from hold.ops.car_import import import_car

    with spinner("Importing"):
        outcome = run(import_car(settings, Clock(), file, force=force, new_key=new_key))
    report_outcome("Imported", outcome)


@command.command("reset-rev")
@config_options
@json_option
def reset_rev() -> None:
    """Bring the repo's rev back from the future, after the clock was wrong. Correct the clock first.

    Relays drop commits whose rev is more than five minutes ahead. No record changes. On SQLite, stop the hold first.
    """
    settings = local_settings()
    from hold.ops.reset_rev import reset_rev

    with spinner("Signing"):
        done = run(reset_rev(settings, Clock()))
    text = f"The rev was {done['formerRev']}, and is now {done['rev']}."
    report(done, text if done["changed"] else "The rev is not in the future, so nothing was changed.")
