"""`hold gc`."""

import asyncio
import contextlib
from collections.abc import Callable

import click

from hold.cli.connection import connected
from hold.cli.output import counted, format_time, print_table, printable, report, say, warn
from hold.cli.params import DURATION
from hold.cli.progress import spinner
from hold.client import ClientError, GcReport, GcRuns, HoldClient
from hold.clock import SECOND
from hold.units import format_duration, format_size

_POLL_SECONDS = 0.5


@click.group("gc", invoke_without_command=True)
@click.option("--dry-run", is_flag=True, help="Report what would go, and delete nothing.")
@click.option("--grace", type=DURATION, help="Keep unused blobs younger than this. Default: gc.grace")
@click.option("--reconcile/--no-reconcile", default=True, help="Whether to read the users' own PDSes first.")
@connected
async def command(client: HoldClient, dry_run: bool, grace: int | None, reconcile: bool) -> None:
    """Delete the blobs that no manifest has needed for the grace period.

    The exit status is 1 if the run did not finish or met errors.
    """
    seconds = None if grace is None else -(-grace // SECOND)
    with spinner("Starting") as describe:
        watching = asyncio.create_task(_watch(client, describe))
        try:
            run = await client.run_gc(dry_run=dry_run, grace_seconds=seconds, reconcile=reconcile)
        finally:
            watching.cancel()
    report(run.raw, lambda: _print_run(run))
    if run.status != "finished":
        raise click.ClickException(printable(f"the run {run.status}: {run.reason or 'no reason was given'}"))
    if run.error_count:
        raise click.ClickException(f"the run met {counted(run.error_count, 'error')}")


@command.command("runs")
@click.option("--limit", type=click.IntRange(1, 100), metavar="N", help="Show the latest N. Default: 20")
@connected
async def runs(client: HoldClient, limit: int | None) -> None:
    """List the latest runs, and say when the next is due."""
    found = await client.list_gc_runs(limit=limit)
    report(found.raw, lambda: _print_runs(found))


async def _watch(client: HoldClient, describe: Callable[[str], None]) -> None:
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        with contextlib.suppress(ClientError):  # a token for runGc alone cannot list runs
            for run in (await client.list_gc_runs(limit=1)).runs:
                if run.status == "running":
                    describe(
                        f"{run.phase}: {run.scanned_blobs:,} blobs scanned, {run.deleted_blobs:,} unused"
                    )


def _blobs(count: int, size: int) -> str:
    return f"{counted(count, 'blob')} ({format_size(size)})"


def _print_run(run: GcReport) -> None:
    deleted, aborted = ("Would delete", "Would abort") if run.dry_run else ("Deleted", "Aborted")
    grace = format_duration(run.grace_seconds * SECOND)
    say(f"Scanned {_blobs(run.scanned_blobs, run.scanned_bytes)}, with a grace period of {grace}")
    say(f"{deleted} {_blobs(run.deleted_blobs, run.reclaimed_bytes)}", "bold")
    if run.aborted_uploads:
        say(f"{aborted} {counted(run.aborted_uploads, 'stale upload')}")
    for kept in run.kept:
        say(f"Kept {_blobs(kept.blobs, kept.bytes)}: {kept.reason}")
    if run.missing_blobs:
        warn(f"storage lacks {counted(run.missing_blobs, 'referenced blob')}: {', '.join(run.missing)}")
    for error in run.errors:
        warn(error)


def _print_runs(found: GcRuns) -> None:
    rows = (
        (
            format_time(run.started_at),
            run.trigger,
            run.status + (" (dry run)" if run.dry_run else ""),
            f"{run.scanned_blobs:,}",
            f"{run.deleted_blobs:,}",
            format_size(run.reclaimed_bytes),
            run.error_count,
        )
        for run in found.runs
    )
    headers = ("Started", "Trigger", "Status", ">Scanned", ">Deleted", ">Reclaimed", ">Errors")
    print_table(headers, rows, empty="No runs yet.")
    say(f"Next run: {format_time(found.next_run_at) if found.next_run_at else 'none is scheduled'}")
