"""What the pages about one user, one pool and the whole hold have in common."""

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
    """Ends with the figure that the page shows beside it, which the stored history may lag."""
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
