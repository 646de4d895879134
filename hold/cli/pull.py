"""`hold pull`."""

from pathlib import Path

import click

from hold.base.did import Did
from hold.cli.connection import connected, pass_option
from hold.cli.params import REFERENCE, user_option
from hold.cli.progress import transfer_bars
from hold.cli.transfers import report_transfer
from hold.client import HoldClient
from hold.client.oci.pull import pull_image
from hold.client.oci.reference import Reference


@click.command("pull")
@click.argument("reference", metavar="REPOSITORY[:TAG|@DIGEST]", type=REFERENCE)
@click.argument("directory", type=click.Path(path_type=Path))
@user_option
@pass_option
@connected
async def command(client: HoldClient, reference: Reference, directory: Path, user: Did | None) -> None:
    """Download an image from `hold push` into an OCI layout.

    DIRECTORY is made if need be. A layout that is already there keeps its other images.
    """
    with transfer_bars() as watcher:
        transfer = await pull_image(client, reference, directory, owner=user, watcher=watcher)
    report_transfer(transfer, reference, f"Pulled {reference} into {directory}")
