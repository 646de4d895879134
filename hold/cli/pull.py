"""`hold pull`."""

from pathlib import Path

import click

from hold.base.did import Did
from hold.cli.connection import connected, pass_option
from hold.cli.params import REFERENCE, user_option
from hold.cli.progress import transfer_bars
from hold.cli.transfers import no_referrers_option, report_transfer
from hold.client import HoldClient
from hold.client.oci.pull import pull_image
from hold.client.oci.reference import Reference


@click.command("pull")
@click.argument("reference", metavar="REPOSITORY[:TAG|@DIGEST]", type=REFERENCE)
@click.argument("directory", type=click.Path(path_type=Path))
@user_option
@pass_option
@no_referrers_option
@connected
async def command(
    client: HoldClient, reference: Reference, directory: Path, user: Did | None, no_referrers: bool
) -> None:
    """Download an image into an OCI layout, with its signatures and other referrers.

    The image may have come from `hold push`, from `docker push` or through an AppView.
    DIRECTORY is made if need be. A layout that is already there keeps its other images.
    """
    with transfer_bars() as watcher:
        transfer = await pull_image(
            client, reference, directory, owner=user, referrers=not no_referrers, watcher=watcher
        )
    report_transfer(transfer, reference, f"Pulled {reference} into {directory}")
