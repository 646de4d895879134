"""`hold rm`. Every name is resolved before anything is removed."""

from collections.abc import Sequence
from functools import partial

import click

from hold.base.did import Did
from hold.base.text import counted, without_none
from hold.base.units import format_size
from hold.cli.cleanup_reports import (
    appview_option,
    dry_run_option,
    print_images,
    print_trashing,
    print_warnings,
)
from hold.cli.connection import connected
from hold.cli.options import refuse_options
from hold.cli.output import report, say
from hold.cli.params import REFERENCE, SECONDS, user_option
from hold.client import Cleanup, HoldClient, ManifestInfo
from hold.client.oci.reference import Reference


@click.command("rm")
@click.argument("references", metavar="[REPOSITORY[:TAG|@DIGEST]]...", type=REFERENCE, nargs=-1)
@click.option("--all", "whole", is_flag=True, help="Remove everything in the repositories named.")
@click.option("--force", is_flag=True, help="Remove an image even if it has tags that were not named.")
@click.option("--untagged", is_flag=True, help="Remove the images that have no tag.")
@click.option(
    "--older-than", type=SECONDS, help="Remove the images not pushed or pulled for so long, such as 30d."
)
@appview_option
@dry_run_option
@user_option
@connected
async def command(
    client: HoldClient,
    references: Sequence[Reference],
    whole: bool,
    force: bool,
    untagged: bool,
    older_than: int | None,
    include_appview: bool,
    dry_run: bool,
    user: Did | None,
) -> None:
    """Remove images, with their signatures and other referrers.

    An index takes along the children that nothing else names.
    Quota is freed at once. The bytes go with the first `hold gc` after the grace period, and until then
    `hold trash restore` brings an image back.

    --untagged and --older-than choose the images in the repositories named, or else in all of yours. With both, an
    image must be both. Those images go to the trash, and none with an immutable tag is removed.

    \b
    hold rm app:v1
    hold rm --untagged --dry-run
    hold rm app --older-than 90d
    """
    if by_rule := untagged or older_than is not None:
        refuse_options(["whole", "force"], "with --untagged or --older-than")
        if any(each.tag or each.digest for each in references):
            raise click.UsageError("--untagged and --older-than take repositories, with no tag or digest")
        done = await client.trash_images(
            untagged=untagged,
            older_than_seconds=older_than,
            repositories=[each.repository for each in references] or None,
            include_appview=include_appview,
            owner=user,
            dry_run=dry_run,
        )
        show = partial(print_trashing, done, dry_run=dry_run)
    else:
        refuse_options(["include_appview"], "without --untagged or --older-than")
        done = await _delete(client, references, user, whole=whole, force=force, dry_run=dry_run)
        show = partial(_print_deletion, done, dry_run=dry_run)
    counts = without_none(
        manifestsDeleted=len(done.manifests),
        freed=done.freed,
        remainingRecords=done.remaining_records or None,
    )
    report(done.raw if dry_run else done.raw | counts if by_rule else counts, show)
    print_warnings(done)
    if done.kept_by:
        raise click.ClickException(
            "; ".join(f"{each.digest} stays while the index {each.index} names it" for each in done.kept_by)
        )


async def _delete(
    client: HoldClient,
    references: Sequence[Reference],
    user: Did | None,
    *,
    whole: bool,
    force: bool,
    dry_run: bool,
) -> Cleanup:
    if not references:
        raise click.UsageError("name an image, or give --untagged or --older-than")
    if any(whole == bool(each.tag or each.digest) for each in references):
        raise click.UsageError("name a tag or digest, or give --all and the repository alone")
    if whole:
        return await client.delete_repositories(
            [each.repository for each in references], owner=user, dry_run=dry_run
        )
    images = []
    for reference in references:
        item = await client.get_manifest(reference.repository, reference.version, owner=user)
        if reference.tag and not reference.digest and not force:
            _check_tags(item, reference, references)
        images.append((item.repository, item.digest))
    return await client.delete_images(images, owner=user, dry_run=dry_run)


def _print_deletion(done: Cleanup, *, dry_run: bool) -> None:
    manifests, freed = counted(len(done.manifests), "manifest"), format_size(done.freed)
    if dry_run:
        print_images(done, reasons=False)
        say(f"Would remove {manifests} and free {freed}. Nothing was removed.")
    else:
        say(f"Removed {manifests} and freed {freed}")


def _check_tags(item: ManifestInfo, reference: Reference, references: Sequence[Reference]) -> None:
    named = {other.tag for other in references if other.repository == reference.repository}
    if others := [tag for tag in item.tags if tag not in named]:
        raise click.ClickException(
            f"{reference} is also tagged {', '.join(others)}; give --force to remove it with all its tags"
        )
