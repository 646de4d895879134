"""`hold gc`."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence

import click

from hold.base.clock import SECOND
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Duration
from hold.base.text import counted
from hold.cli.connection import connected
from hold.cli.gc_reports import print_explanation, print_reconciled, print_run, print_runs
from hold.cli.options import refuse_options
from hold.cli.output import print_table, report, warn
from hold.cli.paging import collect, limit_option
from hold.cli.params import DID, DIGEST, DURATION
from hold.cli.progress import spinner
from hold.client import ClientError, HoldClient, Reconciled

_POLL_SECONDS = 0.5


@click.group("gc", invoke_without_command=True)
@click.option("--dry-run", is_flag=True, help="Report what would go, and delete nothing.")
@click.option("--grace", type=DURATION, help="Keep unused blobs younger than this. Default: gc.grace")
@click.option("--reconcile/--no-reconcile", default=True, help="Whether to read the users' own PDSes first.")
@click.option("--explain", type=DIGEST, help="Only say why this blob stays, when it will go, or why it went.")
@connected
async def command(
    client: HoldClient, dry_run: bool, grace: Duration | None, reconcile: bool, explain: Digest | None
) -> None:
    """Delete the blobs that no manifest has needed for the grace period.

    The exit status is 1 if the run did not finish or met errors.
    """
    if explain:
        refuse_options(("grace", "reconcile"), "with --explain")
        found = await client.query("explainBlob", {"digest": explain})
        report(found, lambda: print_explanation(found))
        return
    seconds = None if grace is None else -(-grace // SECOND)
    with spinner("Starting") as describe:
        watching = asyncio.create_task(watch_progress(client, describe))
        try:
            run = await client.run_gc(dry_run=dry_run, grace_seconds=seconds, reconcile=reconcile)
        finally:
            watching.cancel()
    report(run.raw, lambda: print_run(run))
    if run.status != "finished":
        raise ClientError(f"the run ended as {run.status}: {run.reason or 'no reason was given'}")
    _fail_on(run.errors, run.error_count)


@command.command("runs")
@click.option("--limit", type=click.IntRange(1, 100), metavar="N", help="Show the latest N. Default: 20")
@connected
async def runs(client: HoldClient, limit: int | None) -> None:
    """List the latest runs, and say when the next is due."""
    found = await client.list_gc_runs(limit=limit)
    report(found.raw, lambda: print_runs(found))


@command.command("adopt")
@click.confirmation_option(
    prompt="GC will delete the blobs in this storage that this hold has no record of. "
    "Does it have all its records, and does no other hold use the storage?"
)
@connected
async def adopt(client: HoldClient) -> None:
    """Declare that the storage belongs to this database alone.

    Run it after a restore, and on the live hold after a drill.
    """
    reply = await client.procedure("adoptStorage")
    report(reply, "Adopted the storage" if reply["adopted"] else "The storage was this database's already")


@command.command("reconcile")
@click.argument("user", metavar="[DID]", type=DID, required=False)
@connected
async def reconcile_user(client: HoldClient, user: Did | None) -> None:
    """Compare a user's records with their PDS now. Default: your own."""
    with spinner("Reading the PDS"):
        reply = await client.procedure("reconcileUser", {"userDid": user}, patience=None)
    report(reply, lambda: print_reconciled(Reconciled.parse(reply["reconciled"])))
    for warning in reply.get("warnings", ()):
        warn(warning)
    _fail_on(reply["errors"], len(reply["errors"]))


@command.command("confirm")
@click.argument("user", metavar="[DID]", type=DID, required=False)
@connected
async def confirm(client: HoldClient, user: Did | None) -> None:
    """Say that the records missing from a user's PDS were deleted on purpose. Default: your own.

    After a move to another PDS or a restore of one, GC keeps such images. This puts them in the trash.
    """
    with spinner("Reading the PDS"):
        count = await client.confirm_deletions(user=user)
    nothing = "No deletion is waiting to be confirmed. For other users, an admin can look at `hold gc unreconciled`."
    report({"manifests": count}, f"Moved {counted(count, 'manifest')} to the trash" if count else nothing)


@command.command("unreconciled")
@limit_option
@connected
async def unreconciled(client: HoldClient, limit: int | None) -> None:
    """List the users whose PDS has not been read without error, or lacks records in a suspect way."""
    users = await collect(client.paginate("listUnreconciled", "users"), limit)
    rows = [
        (
            user["did"],
            "waived" if user["waived"] else "awaited" if user["awaited"] else "failed",
            user["reason"],
        )
        for user in users
    ]
    empty = "No user is waiting to be reconciled."
    report({"users": users}, lambda: print_table(("User", "State", "Reason"), rows, empty=empty))


@command.command("waive")
@click.argument("users", metavar="DID...", type=DID, nargs=-1, required=True)
@click.confirmation_option(prompt="GC may delete blobs that only these users' own records name. Go on?")
@connected
async def waive(client: HoldClient, users: Sequence[Did]) -> None:
    """Stop keeping unreferenced blobs for users whose PDS cannot be read."""
    reply = await client.procedure("waiveReconciliation", {"users": users})
    report(reply, f"Waived {counted(reply['waived'], 'user')}")


async def watch_progress(client: HoldClient, describe: Callable[[str], None]) -> None:
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        with contextlib.suppress(ClientError):  # a token for runGc alone cannot list runs
            for run in (await client.list_gc_runs(limit=1)).runs:
                if run.status == "running":
                    describe(
                        f"{run.phase}: {run.scanned_blobs:,} blobs scanned, {run.deleted_blobs:,} unused"
                    )


def _fail_on(errors: Sequence[str], count: int) -> None:
    for error in errors:
        warn(error)
    if count:
        raise click.ClickException(f"finished with {counted(count, 'error')}")
