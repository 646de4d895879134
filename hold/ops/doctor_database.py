"""The doctor's tests of PostgreSQL and Redis as servers, whatever they hold."""

import secrets

from hold.backends.db.connect import connect
from hold.backends.db.postgres_rights import encoding_problem, require_servable
from hold.backends.db.sqlite_version import require_capable_sqlite
from hold.base.clock import SECOND, Clock
from hold.base.errors import SetupError
from hold.ops.diagnosis import Diagnosis, failed, passed, warned
from hold.policy.pulls.counters import CountersDown
from hold.settings import Settings


async def require_usable_database(settings: Settings) -> None:
    """Raises what would stop the hold from starting."""
    if settings.postgres_url:
        async with connect(settings) as db:
            await require_servable(db)
    else:
        require_capable_sqlite()


async def database_warnings(settings: Settings) -> list[Diagnosis]:
    if not settings.postgres_url:
        return []
    found = []
    async with connect(settings) as db:
        if problem := await encoding_problem(db):
            found.append(warned("postgres", problem.what, problem.cure))
        if await db.value("SELECT current_setting('fsync')") == "off":
            message = "fsync is off, so a power cut can lose acknowledged pushes or damage the database"
            found.append(warned("postgres", message, "Set fsync = on in postgresql.conf."))
    return found


async def try_redis(settings: Settings, clock: Clock) -> list[Diagnosis]:
    if settings.pulls.redis_url is None:
        return []
    try:
        from hold.policy.pulls.redis_counters import RedisCounters
    except ImportError:
        return [failed("redis", "the redis package is missing", "Install hold's `redis` extra.")]
    key, now = secrets.token_hex(8), clock.now()
    try:
        counters = RedisCounters(settings.pulls.redis_url.get_secret_value(), "doctor", clock)
        try:
            await counters.take(key, now, now + SECOND, 1)
            await counters.reset(key)
        finally:
            await counters.close()
    except (SetupError, CountersDown) as error:
        fix = "Point pulls.redis_url at a primary that is up, with a user that may run scripts."
        return [failed("redis", str(error), fix)]
    return [passed("redis", "it counts pulls")]
