"""Running and steering garbage collection."""

from typing import Any

from hold.backends.db.base import Database
from hold.backends.scheduler import Scheduler
from hold.base.clock import SECOND, format_instant
from hold.base.digest import parse_digest
from hold.base.text import without_none
from hold.images.gc.collector import GarbageCollector
from hold.images.gc.explain import BlobExplainer, last_manifest_of
from hold.images.gc.manual_actions import ManualGcActions
from hold.images.gc.report import latest_reports
from hold.records.blob_lifetime.deletion_log import DeletedBlob
from hold.records.blob_lifetime.unreconciled import list_unreconciled_users
from hold.records.ownership.service import StorageOwnership
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("runGc")
async def run_gc(call: Call, collector: GarbageCollector) -> Output:
    captain = await call.captain()
    grace = call.input.get("graceSeconds")
    report = await collector.run(
        captain.did,
        dry_run=call.input.get("dryRun", False),
        grace=None if grace is None else grace * SECOND,
        reconcile=call.input.get("reconcile", True),
    )
    return report.to_json()


@methods("listGcRuns")
async def list_gc_runs(call: Call, scheduler: Scheduler, db: Database) -> Output:
    await call.admin()
    due_at = await scheduler.due_at("gc")
    runs = await latest_reports(db, call.input["limit"])
    return without_none(runs=runs, nextRunAt=due_at and format_instant(due_at))


@methods("explainBlob")
async def explain_blob(call: Call, explainer: BlobExplainer, scheduler: Scheduler) -> Output:
    await call.admin()
    digest = parse_digest(call.input["digest"])
    found = await explainer.explain(digest)
    expected_at = found.collectable_at and await scheduler.first_run_after("gc", found.collectable_at)
    return without_none(
        digest=digest,
        reason=found.reason,
        message=found.message,
        size=found.size,
        collectableAt=found.collectable_at and format_instant(found.collectable_at),
        manifests=found.manifests,
        claimants=found.claimants,
        expectedAt=expected_at and format_instant(expected_at),
        deleted=found.deleted and _deletion_view(found.deleted),
    )


def _deletion_view(deleted: DeletedBlob) -> dict[str, Any]:
    return without_none(
        at=format_instant(deleted.deleted_at),
        cause=deleted.cause,
        size=deleted.size,
        run=deleted.run and str(deleted.run),
        manifest=last_manifest_of(deleted),
        userDid=deleted.last_user,
    )


@methods("reconcileUser")
async def reconcile_user(call: Call, gc: ManualGcActions) -> Output:
    user, caller = await call.target_user(), await call.user()
    report = await gc.reconcile_user(caller, user)
    return without_none(
        reconciled=report.reconciled.to_json(), errors=report.errors, warnings=report.warnings or None
    )


@methods("adoptStorage")
async def adopt_storage(call: Call, ownership: StorageOwnership) -> Output:
    return {"adopted": await ownership.adopt((await call.captain()).did)}


@methods("listUnreconciled")
async def list_unreconciled(call: Call, db: Database) -> Output:
    await call.admin()
    page = await list_unreconciled_users(db, after=call.cursor, limit=call.input["limit"])
    return without_none(
        users=[user._asdict() for user in page], cursor=call.next_cursor(page, lambda last: last.did)
    )


@methods("waiveReconciliation")
async def waive_reconciliation(call: Call, gc: ManualGcActions) -> Output:
    await gc.waive((await call.captain()).did, call.input["users"])
    return {"waived": len(set(call.input["users"]))}
