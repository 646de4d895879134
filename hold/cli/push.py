"""`hold push`."""

import sys
from contextlib import ExitStack
from pathlib import Path

import click

from hold.cli.connection import connected
from hold.cli.output import warn
from hold.cli.params import REFERENCE, TEXT
from hold.cli.progress import spinner, transfer_bars
from hold.cli.transfers import no_referrers_option, report_transfer
from hold.client import Caller, HoldClient, XrpcError
from hold.client.oci.push import push_image
from hold.client.oci.reference import Reference
from hold.client.oci.source import open_image


@click.command("push")
@click.argument("source", type=click.Path(exists=True, allow_dash=True))
@click.argument("reference", metavar="REPOSITORY[:TAG]", type=REFERENCE)
@click.option(
    "--image", "name", metavar="NAME", help="Which of several images in SOURCE: a name or a digest."
)
@click.option(
    "--partner", type=TEXT, metavar="ID", help="The partner that a new repository is attributed to."
)
@no_referrers_option
@connected
async def command(
    client: HoldClient,
    source: str,
    reference: Reference,
    name: str | None,
    partner: str | None,
    no_referrers: bool,
) -> None:
    """Upload an image, with all of its platforms and its signatures and other referrers.

    SOURCE is an OCI layout (a directory or a tar), an archive from `docker save`, or - for standard input.
    A tar may be compressed with gzip, zstd, bzip2 or xz. The tag defaults to `latest`.
    """
    if source == "-" and sys.stdin.isatty():
        raise click.UsageError("pipe an archive in, as with `docker save app | hold push - app`")
    await _sign_in(client)
    caller = await _caller(client)
    with ExitStack() as stack:
        with spinner("Reading the image"):
            origin = sys.stdin.buffer if source == "-" else Path(source)
            image = stack.enter_context(open_image(origin, name, reference, referrers=not no_referrers))
        with transfer_bars() as watcher:
            transfer = await push_image(client, image, reference, partner=partner, watcher=watcher)
    full_name = (
        f"{caller.registry}/{caller.name}/{reference}" if caller and caller.registry and caller.name else None
    )
    report_transfer(transfer, reference, f"Pushed {reference}", full_name)
    if caller and reference.repository.startswith(f"{caller.name}/"):
        warn(f"`hold push` takes a repository without your name, so this one's name has {caller.name}/ twice")
    if caller and caller.registry and not caller.name:
        warn(
            "`docker pull` cannot fetch this image until you have a name; "
            f"an admin can run `hold crew set {caller.did} --name NAME`"
        )


async def _sign_in(client: HoldClient) -> None:
    """Comes first, because unpacking a large archive takes long."""
    if client.uses_access_token:  # Only members have one, and it may not enrol anyone.
        return
    try:
        await client.request_crew()
    except XrpcError as error:
        if error.name in ("AuthRequired", "RegistrationDisabled") and (did := await client.caller_did()):
            error.message += f" (an admin can run `hold crew add {did}`)"
        raise


async def _caller(client: HoldClient) -> Caller | None:
    """None from a hold of the first release, which has no registry API."""
    try:
        return await client.get_caller()
    except XrpcError as error:
        if error.name != "MethodNotImplemented":
            raise
        return None
