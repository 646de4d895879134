"""What the pages about one user, one pool and the whole hold have in common."""

from typing import Any

from hold.base.did import Did
from hold.base.quantities import Size
from hold.policy.quota.history import Day, daily_usage
from hold.server.console.visit import Visit

_SPANS = {"30": 30, "90": 90, "365": 365}


async def history_of(visit: Visit, subject: str, *, today: Size) -> list[Day]:
    """Ends with the figure that the page shows beside it, which the stored history may lag."""
    span = _SPANS.get(visit.query.raw("days"), 30)
    days = await daily_usage(visit.hold.db, subject, span, visit.hold.clock.now())
    return [*days[:-1], days[-1]._replace(used=today)]


async def usage_figures_of(visit: Visit, user: Did) -> dict[str, Any]:
    status = await visit.hold.quota_status.of_user(user)
    limits, pools = await visit.hold.quota_status.explain(user)
    history = await history_of(visit, user, today=status.level.used)
    return {"status": status, "limits": limits, "pools": pools, "history": history}
