"""`hold ls`."""

from collections.abc import Sequence
from datetime import datetime

import click

from hold.base.did import Did
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.options import refuse_options
from hold.cli.output import format_time, print_table, report
from hold.cli.paging import collect, limit_option
from hold.cli.params import TEXT, user_option
from hold.client import HoldClient, ManifestInfo, OwnedRepository, RepositoryUsage
from hold.client.oci.names import subject_of_tag


@click.command("ls")
@click.argument("repository", type=TEXT, required=False)
@click.option("--all", "everyone", is_flag=True, help="Everyone's repositories, largest first. For admins.")
@user_option
@limit_option
@connected
async def command(
    client: HoldClient, repository: str | None, everyone: bool, user: Did | None, limit: int | None
) -> None:
    """List repositories, or the manifests in REPOSITORY.

    Exclusive is what removing that row would free. An image's figures include its children and referrers.

    With --all, REPOSITORY is a part of a repository's name or its owner's. `hold takedown` takes an image down, or
    lifts that.
    """
    if everyone:
        refuse_options(["user"], "with --all")
        found = await collect(client.list_all_repositories(search=repository), limit)
        report({"repositories": [item.raw for item in found]}, lambda: _print_everyones(found))
    elif repository is None:
        usage = await collect(client.list_repositories(user=user), limit)
        report({"repositories": [item.raw for item in usage]}, lambda: print_repositories(usage))
    else:
        manifests = await collect(client.list_manifests(repository, owner=user, image_sizes=True), limit)
        report(
            {"manifests": [item.raw for item in manifests]}, lambda: _print_manifests(repository, manifests)
        )


def print_repositories(repositories: Sequence[RepositoryUsage]) -> None:
    rows = (
        (
            item.repository or "(unknown)",
            item.manifests,
            format_size(item.size),
            format_size(item.exclusive_size),
        )
        for item in repositories
    )
    empty = "No repositories yet. Add one with `docker push` or `hold push`."
    print_table(("Repository", ">Manifests", ">Size", ">Exclusive"), rows, empty=empty)


def _print_everyones(repositories: Sequence[OwnedRepository]) -> None:
    rows = (
        (
            item.owner_name,
            item.repository or "(unknown)",
            item.manifests,
            format_size(item.size),
            item.user_did,
        )
        for item in repositories
    )
    print_table(("Owner", "Repository", ">Manifests", ">Size", "DID"), rows, empty="No repository was found.")


def _print_manifests(repository: str, manifests: Sequence[ManifestInfo]) -> None:
    children = {child for item in manifests for child in item.children}

    def kind(item: ManifestInfo) -> str:
        if item.subject or any(map(subject_of_tag, item.tags)):
            return "referrer"
        return "index" if item.children else "child" if item.digest in children else "image"

    rows = (
        (
            ", ".join(item.tags),
            kind(item),
            format_size(item.image_size or item.size),
            format_size(item.image_exclusive_size or item.exclusive_size),
            format_time(_pushed_at(item)),
            item.digest,
        )
        for item in sorted(manifests, key=_pushed_at, reverse=True)
    )
    headers = ("Tags", "Kind", ">Size", ">Exclusive", "Pushed", "Digest")
    print_table(headers, rows, empty=f"No manifests in {repository}.")


def _pushed_at(manifest: ManifestInfo) -> datetime:
    return manifest.pushed_at or manifest.created_at  # An older hold gives only the latter.
