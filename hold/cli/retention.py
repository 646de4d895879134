"""`hold retention`."""

from collections.abc import Sequence
from typing import Any

import click

from hold.base.clock import SECOND
from hold.base.did import Did
from hold.base.globs import matcher
from hold.base.text import counted
from hold.base.units import MAX_SIZE, format_duration, format_size
from hold.cli.cleanup_reports import appview_option, dry_run_option, print_trashing, print_warnings
from hold.cli.connection import connected
from hold.cli.output import format_time, print_table, report, say, warn
from hold.cli.params import SECONDS, TEXT, user_option
from hold.cli.progress import spinner
from hold.client import Cleanup, HoldClient, Retention, RetentionPolicy

_repositories_argument = click.argument("repositories", type=TEXT)


@click.group("retention", invoke_without_command=True)
@connected
async def command(client: HoldClient) -> None:
    """Keep the images that you need, and move the others to the trash before each scheduled GC.

    REPOSITORIES is a repository or a glob, without your own name: app, 'team/*' or '*'. Put a glob in quotes.
    With no subcommand, list your policies.
    """
    await _list(client, None)


@command.command("set")
@_repositories_argument
@click.option(
    "--keep-last",
    type=click.IntRange(1, MAX_SIZE),
    metavar="N",
    help="Keep each repository's N newest tagged images.",
)
@click.option(
    "--keep-tags",
    type=TEXT,
    multiple=True,
    metavar="GLOB",
    help="Keep images with such a tag. May be repeated.",
)
@click.option(
    "--keep-within", type=SECONDS, help="Keep images pushed or pulled within this time, such as 30d."
)
@appview_option
@dry_run_option
@user_option
@connected
async def set_(
    client: HoldClient,
    repositories: str,
    keep_last: int | None,
    keep_tags: Sequence[str],
    keep_within: int | None,
    include_appview: bool,
    dry_run: bool,
    user: Did | None,
) -> None:
    """Set the policy for REPOSITORIES, and say what the next run would free. An image stays if any rule keeps it.

    \b
    hold retention set '*' --keep-tags '*'    # removes only untagged images
    hold retention set app --keep-last 10 --keep-tags 'v*' --keep-within 30d
    """
    if keep_within == 0:
        raise click.BadParameter("must be longer than 0s", param_hint="--keep-within")
    if not (keep_last or keep_tags or keep_within):
        raise click.UsageError("give at least one of --keep-last, --keep-tags and --keep-within")
    policy: dict[str, Any] = {
        "keep_last": keep_last,
        "keep_tags": [glob.strip() for text in keep_tags for glob in text.split(",")] or None,
        "keep_within_seconds": keep_within,
        "include_appview": include_appview,
        "user": user,
    }
    preview = await client.preview_retention_policy(repositories, **policy)
    await _warn_unless_it_matches(client, repositories, user)
    if dry_run:
        report(preview.raw, lambda: print_trashing(preview, dry_run=True))
    else:
        before = await client.list_retention_policies(user=user)
        saved = await client.put_retention_policy(repositories, **policy)
        news = f"Saved: in {repositories}, keep {_rules(saved)}.{_replaced(before, repositories)}"
        report({"policy": saved.raw, "preview": preview.raw}, lambda: _print_outlook(news, preview))
    print_warnings(preview)


@command.command("list")
@user_option
@connected
async def list_(client: HoldClient, user: Did | None) -> None:
    """List the policies and the immutable tags, and say when the policies run next."""
    await _list(client, user)


@command.command("remove")
@_repositories_argument
@user_option
@connected
async def remove(client: HoldClient, repositories: str, user: Did | None) -> None:
    """Remove the policy that has exactly this glob, and say what the next run would then free."""
    if not await client.delete_retention_policy(repositories, user=user):
        raise click.ClickException(f"no policy of your own is for {repositories}: see `hold retention list`")
    preview = await client.run_retention(user=user, dry_run=True)
    news = f"Removed the policy for {repositories}."
    report({"deleted": True, "preview": preview.raw}, lambda: _print_outlook(news, preview))


@command.command("run")
@dry_run_option
@user_option
@connected
async def run(client: HoldClient, dry_run: bool, user: Did | None) -> None:
    """Move to the trash now what the policies do not keep."""
    found = await client.list_retention_policies(user=user)
    if not (found.policies or found.tier_policy):
        warn("there is no policy, so everything stays: see `hold retention set --help`")
    with spinner("Applying the policies"):
        done = await client.run_retention(user=user, dry_run=dry_run)
    report(done.raw, lambda: print_trashing(done, dry_run=dry_run))
    print_warnings(done)


@command.command("protect")
@_repositories_argument
@click.argument("tags", metavar="TAG...", type=TEXT, nargs=-1, required=True)
@user_option
@connected
async def protect(client: HoldClient, repositories: str, tags: Sequence[str], user: Did | None) -> None:
    """Make tags immutable: no push moves them, and no policy removes their images. A TAG may be a glob.

    \b
    hold retention protect '*' 'v*'
    """
    wanted = list(dict.fromkeys([*await _immutable(client, repositories, user), *tags]))
    await _put_immutable(client, repositories, wanted, user)
    await _warn_unless_it_matches(client, repositories, user)


@command.command("unprotect")
@_repositories_argument
@click.argument("tags", metavar="[TAG]...", type=TEXT, nargs=-1)
@user_option
@connected
async def unprotect(client: HoldClient, repositories: str, tags: Sequence[str], user: Did | None) -> None:
    """Undo `protect`, for these globs of tags or for all that REPOSITORIES has."""
    before = await _immutable(client, repositories, user)
    if not before or set(tags) - set(before):
        raise click.ClickException("that is not protected in these words: see `hold retention list`")
    await _put_immutable(client, repositories, [tag for tag in before if tags and tag not in tags], user)


async def _immutable(client: HoldClient, repositories: str, user: Did | None) -> Sequence[str]:
    entries = (await client.list_retention_policies(user=user)).immutable_tags
    return next((entry.tags for entry in entries if entry.repositories == repositories), ())


async def _put_immutable(
    client: HoldClient, repositories: str, tags: Sequence[str], user: Did | None
) -> None:
    await client.put_immutable_tags(repositories, tags, user=user)
    report(
        {"repositories": repositories, "tags": tags},
        f"Immutable in {repositories}: {' '.join(tags) or 'no tag'}",
    )


async def _warn_unless_it_matches(client: HoldClient, glob: str, user: Did | None) -> None:
    matches = matcher([glob])
    if not [each async for each in client.list_repositories(user=user) if matches(each.repository)]:
        warn(
            f"no repository matches {glob} yet. `hold ls` shows their names, which lack the host and the owner"
        )


async def _list(client: HoldClient, user: Did | None) -> None:
    found = await client.list_retention_policies(user=user)
    report(found.raw, lambda: _print_rules(found))


def _print_rules(found: Retention) -> None:
    in_force = found.policies or list(filter(None, [found.tier_policy]))
    print_table(
        ("Repositories", "Keep", "AppView images"),
        (
            (each.repositories, _rules(each), "included" if each.include_appview else "left alone")
            for each in in_force
        ),
        empty="There is no policy, so nothing is ever removed. `hold retention set` adds one.",
    )
    if found.tier_policy and found.policies:
        say(f"This replaces the default policy of the tier {found.tier}.")
    elif found.tier_policy:
        say(f"This is the default policy of the tier {found.tier}. Any policy of your own replaces it.")
    if in_force:
        when = (
            f"next at {format_time(found.next_run_at)}"
            if found.next_run_at
            else "only by `hold retention run`"
        )
        say(f"Policies are run {when}. `hold retention run --dry-run` shows what would go.")
    for entry in found.immutable_tags:
        say(f"Immutable in {entry.repositories}: {' '.join(entry.tags)}")


def _replaced(before: Retention, repositories: str) -> str:
    if before.tier_policy and not before.policies:
        return f" This replaces the default policy of the tier {before.tier}, in all repositories."
    same = (policy for policy in before.policies if policy.repositories == repositories)
    return "".join(f" This replaces the policy that kept {_rules(policy)}." for policy in same)


def _print_outlook(news: str, preview: Cleanup) -> None:
    say(news)
    advice = " `hold retention run --dry-run` lists them." if preview.images else ""
    images, freed = counted(preview.images, "image"), format_size(preview.freed)
    say(f"A run now would move {images} to the trash, and free {freed}.{advice}")


def _rules(policy: RetentionPolicy) -> str:
    last, seconds = policy.keep_last, policy.keep_within_seconds
    rules = (
        last and ("the newest tagged image" if last == 1 else f"the {last:,} newest tagged images"),
        policy.keep_tags and f"images tagged {' or '.join(policy.keep_tags)}",
        seconds and f"images pushed or pulled in the last {format_duration(seconds * SECOND)}",
    )
    return ", and ".join(rule for rule in rules if isinstance(rule, str))
