"""The usage figures and history shown on the pages about a user, a pool and the whole hold."""

from typing import Any

from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.quantities import Size
from hold.policy.quota.history import Day, daily_usage
from hold.policy.quota.status import QuotaStatusReader
from hold.server.console.visit import Visit

_SPANS = {"30": 30, "90": 90, "365": 365}


async def history_of(visit: Visit, db: Database, clock: Clock, subject: str, *, today: Size) -> list[Day]:
    """Daily usage for a chart. `subject` is a user's DID, or the history's key for a pool or the whole hold.

    The stored history may lag, so its last day is replaced by `today`, the figure shown beside the chart.
    """
    span = _SPANS.get(visit.query.raw("days"), 30)
    days = await daily_usage(db, subject, span, clock.now())
    return [*days[:-1], days[-1]._replace(used=today)]


async def usage_figures_of(
    visit: Visit, quota_status: QuotaStatusReader, db: Database, clock: Clock, user: Did
) -> dict[str, Any]:
    status = await quota_status.of_user(user)
    limits, pools = await quota_status.explain(user)
    history = await history_of(visit, db, clock, user, today=status.level.used)
    return {"status": status, "limits": limits, "pools": pools, "history": history}
