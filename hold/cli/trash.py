"""`hold trash`."""

from collections.abc import Sequence

import click

from hold.base.did import Did
from hold.base.text import counted
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.output import format_time, print_table, report, say, warn
from hold.cli.params import IMAGE, ImageName, user_option
from hold.cli.progress import spinner
from hold.client import HoldClient, Trash, TrashedManifest, XrpcError

_REASONS = {"absent": "record absent", "over-limit": "over limit"}


@click.group("trash")
def command() -> None:
    """Images that a rule has removed, or whose records have left their owner's PDS, wait here and cost no quota."""


@command.command("list")
@user_option
@click.option("--all", "everyone", is_flag=True, help="Everyone's trash. For admins.")
@click.option("--deleted", is_flag=True, help="Also what was deleted by name and can still be restored.")
@connected
async def list_(client: HoldClient, user: Did | None, everyone: bool, deleted: bool) -> None:
    """List what can be restored, and until when."""
    trash = await client.list_trash(user=user, everyone=everyone, include_deleted=deleted)
    report(trash.raw, lambda: _show(trash, user, everyone=everyone, deleted=deleted))


@command.command("restore")
@click.argument("images", metavar="IMAGE...", type=IMAGE, nargs=-1, required=True)
@user_option
@connected
async def restore(client: HoldClient, images: Sequence[ImageName], user: Did | None) -> None:
    """Bring images back with their tags: from the trash, or after `hold rm` until they are collected.

    IMAGE is REPOSITORY:TAG, REPOSITORY@DIGEST, a digest, or a manifest's at:// URI. Each must fit the quota.
    """
    count = 0
    warnings: list[str] = []
    for image in [await _with_digest(client, image, user) for image in images]:
        try:
            done = await client.restore_manifest(
                str(image.digest), repository=image.repository, owner=image.owner or user
            )
        except XrpcError:
            if count:
                warn(f"{counted(count, 'manifest')} had been restored when {image.digest} was refused")
            raise
        count += done.manifests
        warnings += done.warnings if done.manifests else [f"{image.digest} is live, and needs no restoring"]
    for warning in warnings:
        warn(warning)
    report({"manifests": count, "warnings": warnings}, f"Restored {counted(count, 'manifest')}")


@command.command("empty")
@user_option
@click.confirmation_option(
    prompt="This user's trash, and all of theirs that was deleted by name, can then never be restored. Go on?"
)
@connected
async def empty(client: HoldClient, user: Did | None) -> None:
    """Delete your trash, or that of --user, from storage now, along with what was deleted by name.

    To remove an image that has leaked a secret, run `hold rm` and then this.
    """
    with spinner("Emptying the trash"):
        done = await client.empty_trash(user=user)
    report(
        done.raw,
        f"Gave up {counted(done.manifests, 'manifest')}, and deleted {format_size(done.deleted_bytes)}",
    )
    if not (done.manifests or user):
        warn("your own trash was empty. An admin empties another user's with --user")
    if kept := done.released - done.deleted_bytes:
        warn(f"{format_size(kept)} is still stored. An admin can see why with `hold gc --explain DIGEST`")


async def _with_digest(client: HoldClient, image: ImageName, user: Did | None) -> ImageName:
    """If several removed manifests had the tag, the one that was removed last is meant."""
    if image.digest:
        return image
    for item in reversed((await client.list_trash(user=user, include_deleted=True)).manifests):
        if item.repository == image.repository and image.tag in item.tags:
            return image._replace(digest=item.digest)
    raise click.ClickException(
        f"no removed image is {image.repository}:{image.tag}: see `hold trash list --deleted`"
    )


def _show(trash: Trash, user: Did | None, *, everyone: bool, deleted: bool) -> None:
    def row(item: TrashedManifest) -> tuple[str, ...]:
        reason = f"part of {item.part_of[:19]}" if item.part_of else _REASONS.get(item.reason, item.reason)
        until = format_time(item.expires_at)
        cells = (
            item.repository or "(unknown)",
            ", ".join(item.tags),
            reason,
            format_size(item.size),
            format_time(item.pushed_at) if item.pushed_at else "",
            until,
            item.digest,
        )
        return (item.user_did, *cells) if everyone else cells

    headers = ("Repository", "Tags", "Why", ">Size", "Pushed", "Kept until", "Digest")
    hint = "" if deleted else " With --deleted, this also lists what was deleted by name, as with `hold rm`."
    print_table(
        ("User", *headers) if everyone else headers,
        map(row, trash.manifests),
        empty=f"The trash is empty.{hint}",
    )
    if trash.bytes:
        say(f"The trash holds {format_size(trash.bytes)} that no live image has.")
    if trash.suspect:
        confirm = " ".join(filter(None, ["hold gc confirm", user]))
        advice = "See `hold gc unreconciled`" if everyone else f"If that is meant, run `{confirm}`"
        warn(
            f"the records of {counted(trash.suspect, 'live manifest')} are absent, perhaps by accident. {advice}"
        )
