"""`hold rm`. Every name is resolved before anything is removed."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import click

from hold.base.did import Did
from hold.base.digest import hex_of
from hold.base.text import counted, without_none
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.output import report, warn
from hold.cli.paging import collect
from hold.cli.params import REFERENCE, user_option
from hold.client import HoldClient, ManifestInfo
from hold.client.oci.reference import Reference


@click.command("rm")
@click.argument(
    "references", metavar="REPOSITORY:TAG|REPOSITORY@DIGEST...", type=REFERENCE, nargs=-1, required=True
)
@click.option("--all", "whole", is_flag=True, help="Remove everything in the repositories named.")
@click.option("--force", is_flag=True, help="Remove an image even if it has tags that were not named.")
@user_option
@connected
async def command(
    client: HoldClient, references: Sequence[Reference], whole: bool, force: bool, user: Did | None
) -> None:
    """Remove images, with their signatures and other referrers.

    An index takes along the children that nothing else names.
    Quota is freed at once. The bytes go with the first `hold gc` after the grace period, and until then
    `hold trash restore` brings an image back.
    """
    targets = {}
    for reference in references:
        for item in await _resolve(client, reference, whole, user):
            targets[item.repository, item.digest] = item
            if reference.tag and not reference.digest and not force:
                _check_tags(item, reference, references)
    manifests = freed = 0
    kept, recorded = [], []
    for item in _indexes_first(list(targets.values())):
        result = await client.delete_manifest(
            item.digest, repository=item.repository, owner=user, children=True, referrers=True
        )
        manifests += result.manifests_deleted
        freed += result.freed
        if result.record_remains:
            recorded.append(
                f"at://{user or await client.caller_did()}/io.atcr.manifest/{hex_of(item.digest)}"
            )
        if result.kept_by:
            kept.append(f"{item.digest} stays while the index {result.kept_by[0]} names it")
    summary = f"Removed {counted(manifests, 'manifest')} and freed {format_size(freed)}"
    report(without_none(manifestsDeleted=manifests, freed=freed, remainingRecords=recorded or None), summary)
    for uri in recorded:
        warn(f"the record {uri} stays in its owner's PDS")
    if recorded:
        warn(
            "the hold ignores such a record, but the AppView lists the image until its owner deletes it there, or "
            "deletes the record in the PDS with com.atproto.repo.deleteRecord"
        )
    if kept:
        raise click.ClickException("; ".join(kept))


async def _resolve(
    client: HoldClient, reference: Reference, whole: bool, user: Did | None
) -> list[ManifestInfo]:
    if whole == bool(reference.tag or reference.digest):
        raise click.UsageError("name a tag or digest, or give --all and the repository alone")
    if not whole:
        return [await client.get_manifest(reference.repository, reference.version, owner=user)]
    manifests = await collect(client.list_manifests(reference.repository, owner=user))
    if not manifests:
        raise click.ClickException(f"there is no repository {reference.repository}")
    return manifests


def _check_tags(item: ManifestInfo, reference: Reference, references: Sequence[Reference]) -> None:
    named = {other.tag for other in references if other.repository == reference.repository}
    if others := [tag for tag in item.tags if tag not in named]:
        raise click.ClickException(
            f"{reference} is also tagged {', '.join(others)}; give --force to remove it with all its tags"
        )


def _indexes_first(manifests: list[ManifestInfo]) -> list[ManifestInfo]:
    graph = {item.digest: item.children for item in manifests}
    try:
        height = {digest: n for n, digest in enumerate(TopologicalSorter(graph).static_order())}
    except CycleError:  # possible, because the hold trusts the list of children that an AppView sends
        return manifests
    return sorted(manifests, key=lambda item: -height[item.digest])
