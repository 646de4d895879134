"""`hold quota`."""

from collections.abc import Mapping, Sequence
from typing import Any

import click
from rich.text import Text

from hold.base.did import Did
from hold.base.text import counted
from hold.base.units import format_size
from hold.cli.connection import connected
from hold.cli.limits import print_limits, print_pool
from hold.cli.ls import print_repositories
from hold.cli.output import console, print_table, report, say, warn
from hold.cli.paging import collect
from hold.cli.params import TEXT, user_option
from hold.client import HoldClient, Quota, RepositoryUsage, XrpcError

_BAR_WIDTH = 30


@click.group("quota", invoke_without_command=True)
@user_option
@click.option("--explain", is_flag=True, help="Show every limit, and each step that led to it.")
@click.option("--repository", type=TEXT, help="With --explain: include this repository's overrides.")
@connected
async def command(client: HoldClient, user: Did | None, explain: bool, repository: str | None) -> None:
    """Show usage against the limit, and by repository.

    A layer counts once for each user, however many of their images have it.
    """
    if explain:
        explained = await client.query("explainQuota", {"userDid": user, "repository": repository})
        report(explained, lambda: _show_explanation(explained))
        return
    if repository is not None:
        raise click.UsageError("--repository goes with --explain")
    quota = await client.get_quota(user=user)
    try:
        repositories = await collect(client.list_repositories(user=user))
    except XrpcError as error:
        if error.status not in (401, 403):  # the total is public, and the breakdown is not
            raise
        repositories = None
    breakdown = {} if repositories is None else {"repositories": [item.raw for item in repositories]}
    report(quota.raw | breakdown, lambda: _show(quota, repositories))


@command.command("tiers")
@connected
async def tiers(client: HoldClient) -> None:
    """List the hold's tiers."""
    found = await client.list_tiers()
    rows = [(tier.name, format_size(None if tier.unlimited else tier.quota_bytes)) for tier in found]
    empty = "This hold has no tiers."
    report(
        {"tiers": [tier.raw for tier in found]}, lambda: print_table(("Tier", ">Limit"), rows, empty=empty)
    )


@command.command("release")
@user_option
@connected
async def release(client: HoldClient, user: Did | None) -> None:
    """Give up what unfinished pushes have uploaded."""
    released = await client.release_pending(user=user)
    report({"released": released}, f"Released {format_size(released)}")


@command.command("history")
@user_option
@click.option("--pool", type=TEXT, help="A pool's usage instead.")
@click.option("--hold", "whole", is_flag=True, help="The whole hold's usage instead.")
@click.option("--days", type=click.IntRange(1, 3660), default=30, show_default=True)
@connected
async def history(client: HoldClient, user: Did | None, pool: str | None, whole: bool, days: int) -> None:
    """Show usage at the end of each UTC day."""
    found = await client.query(
        "getUsageHistory", {"userDid": user, "pool": pool, "hold": whole, "days": days}
    )
    columns = ("used", "physical") if whole else ("used",)
    rows = [(day["date"], *(format_size(day[name]) for name in columns)) for day in found["days"]]
    report(found, lambda: print_table(("Date", *(f">{name.title()}" for name in columns)), rows))


@command.command("reload")
@connected
async def reload(client: HoldClient) -> None:
    """Make the hold read its quota file again, as SIGHUP does."""
    answer = await client.procedure("reloadQuotas")
    for warning in answer["warnings"]:
        warn(warning)
    report(answer, f"Reloaded, with {counted(len(answer['tiers']), 'tier')}")


def _show_explanation(explained: Mapping[str, Any]) -> None:
    say(explained["userDid"], "bold")
    print_limits(explained["limits"])
    for pool in explained["pools"]:
        say("")
        print_pool(pool)


def _show(quota: Quota, repositories: Sequence[RepositoryUsage] | None) -> None:
    say(quota.user_did + (f" (tier {quota.tier})" if quota.tier else ""), "bold")
    layers = counted(quota.unique_blobs, "layer")
    if quota.limit is None:
        say(f"{format_size(quota.used)} in {layers}, no limit" + " of your own" * bool(quota.limiting_pool))
    else:
        figures = f"{format_size(quota.used)} of {format_size(quota.limit)} in {layers}"
        spare = quota.limit - quota.used
        rest = f"{format_size(abs(spare))} {'over' if spare < 0 else 'left'}"
        console().print(
            Text.assemble(_bar(quota.used, quota.limit, quota.state), f" {figures}, {rest}"), soft_wrap=True
        )
    if pool := quota.limiting_pool:
        figures = f"{format_size(pool.used)} of {format_size(pool.limit)}"
        if quota.available:
            room = format_size(quota.available)
            say(f"Only {room} more can be pushed: the pool {pool.name} has used {figures}", "bold")
        else:
            say(f"The pool {pool.name} is full: it has used {figures}", "bold red")
        say(
            "To make room, remove images or ask an admin to raise its limit; `hold pool show` has each member's share"
        )
    if quota.state == "grace":
        ends_at = quota.raw.get("graceEndsAt")
        say(
            f"In grace: pushes are admitted up to {format_size(quota.raw['ceiling'])}"
            + (f" until {ends_at}" if ends_at else "")
        )
    if quota.pending:
        say(f"{format_size(quota.pending)} is uploaded and in no image; `hold quota release` gives it up")
    if repositories is not None:
        say("")
        print_repositories(repositories)


def _bar(used: int, limit: int, state: str) -> Text:
    share = used / limit if limit else 1
    filled = min(_BAR_WIDTH, max(used > 0, int(share * _BAR_WIDTH)))
    colour = {"ok": "green", "warning": "yellow"}.get(state, "red")
    full, empty = "#." if console().options.ascii_only else "█░"
    return Text.assemble((full * filled, colour), (empty * (_BAR_WIDTH - filled), "dim"), f" {share:.0%}")
