"""What `hold push` and `hold pull` share: an option, and how they report."""

import click

from hold.base.text import counted, without_none
from hold.base.units import format_size
from hold.cli.output import report, say, warn
from hold.client.oci.reference import Reference
from hold.client.oci.transfer import Transfer

no_referrers_option = click.option(
    "--no-referrers", is_flag=True, help="Leave out the image's signatures, SBOMs and other referrers."
)


def report_transfer(transfer: Transfer, reference: Reference, headline: str, name: str | None = None) -> None:
    def show() -> None:
        moved = f"{counted(transfer.moved_blobs, 'blob')} ({format_size(transfer.moved_bytes)})"
        referrers = f", with {counted(transfer.referrers, 'referrer')}" if transfer.referrers else ""
        say(headline + referrers, "bold")
        say(f"Transferred {moved}; {transfer.blobs - transfer.moved_blobs} already there")
        say(f"Digest: {transfer.digest}")
        if name:
            say(f"Image: {name}")

    for warning in transfer.warnings:
        warn(warning)
    data = {
        "repository": reference.repository,
        "tag": reference.tag_or_default,
        "digest": transfer.digest,
        "manifests": transfer.manifests,
        "referrers": transfer.referrers,
        "blobs": transfer.blobs,
        "transferredBlobs": transfer.moved_blobs,
        "transferredBytes": transfer.moved_bytes,
        "warnings": transfer.warnings,
    }
    report(data | without_none(image=name), show)
