"""Makes one process's connections to PostgreSQL, and keeps them all on the same primary.

A standby would grant advisory locks that exclude nobody, and answer with old rows. So would a primary that has been
replaced. No connection to either is kept.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, NamedTuple
from weakref import WeakSet

import asyncpg
import structlog
from asyncpg import exceptions

from hold.backends.db.postgres_cures import NO_TLS, cannot_connect
from hold.backends.db.postgres_tls import Tls, ways_to_connect
from hold.backends.db.postgres_url import Address, parse_url
from hold.backends.db.problem import DatabaseProblem

log = structlog.get_logger()

_OLDEST_VERSION = 14  # the first with idle_session_timeout, which frees a frozen replica's locks
_CACHED_STATEMENTS = 512
_REFUSALS = (
    OSError,
    ValueError,
    asyncpg.PostgresError,
    exceptions.InterfaceError,
    exceptions.InternalClientError,
)
# Settings are made after the login, because PgBouncer refuses a login that has them.
_SET = "SELECT set_config(name, value, false) FROM unnest($1::text[], $2::text[]) AS given (name, value)"
_STATE = """SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'off',
                   pg_postmaster_start_time()"""
_PROCESS = "SELECT pg_backend_pid()"


class _Reached(NamedTuple):
    connection: Any
    writable: bool
    started_at: object
    """When the server started, which tells it from another at the same address."""


class Connector:
    """Each failure is a `DatabaseProblem`."""

    def __init__(self, url: str) -> None:
        self.url = parse_url(url)
        self._addresses = list(self.url.addresses)
        self._connections: WeakSet[Any] = WeakSet()
        self._latest: _Reached | None = None
        self._suitable: set[Address] = set()

    async def connect(self, settings: Mapping[str, str], seconds: float) -> Any:
        """`seconds` is for each address. A read-only primary is the last choice, since it can still serve pulls."""
        problems: list[DatabaseProblem] = []
        reached: list[_Reached] = []
        try:
            for address in list(self._addresses):
                try:
                    with _explained():
                        async with asyncio.timeout(seconds):
                            reached.append(await self._reach(address, settings))
                except DatabaseProblem as problem:
                    problems.append(problem)
                    continue
                if reached[-1].writable:
                    self._addresses.sort(key=address.__ne__)  # It is tried first from now on.
                    break
            if not reached:
                raise DatabaseProblem(
                    "; ".join(dict.fromkeys(each.what for each in problems)), problems[0].cure
                )
            return self._keep(reached.pop(-1 if reached[-1].writable else 0))
        finally:
            for unused in reached:
                unused.connection.terminate()

    @property
    def found_read_only(self) -> bool:
        """Whether the latest connection could not write when it was made."""
        return self._latest is not None and not self._latest.writable

    def drop_all(self) -> None:
        for connection in list(self._connections):
            connection.terminate()

    def _keep(self, reached: _Reached) -> Any:
        latest, self._latest = self._latest, reached
        if latest and latest.started_at != reached.started_at:
            log.info("PostgreSQL has restarted, or another server has taken over")
            self.drop_all()
        elif latest and reached.writable and not latest.writable:
            self.drop_all()  # A session that began while its database was read-only stays so.
        self._connections.add(reached.connection)
        return reached.connection

    async def _reach(self, address: Address, settings: Mapping[str, str]) -> _Reached:
        if address not in self._suitable:
            await self._require_suitable(address)
            self._suitable.add(address)
        connection = await self._log_in(address, _CACHED_STATEMENTS)
        try:
            wanted = {**self.url.settings, **settings}
            await connection.execute(_SET, list(wanted), list(wanted.values()))
            is_standby, writable, started_at = await connection.fetchrow(_STATE)
            if is_standby:
                raise DatabaseProblem(
                    "PostgreSQL is a standby", "Point database.url at the primary, or promote this server."
                )
            # SUM of BIGINT is NUMERIC, which would arrive as a Decimal.
            await connection.set_type_codec("numeric", schema="pg_catalog", encoder=str, decoder=int)
        except BaseException:
            connection.terminate()
            raise
        return _Reached(connection, writable, started_at)

    async def _require_suitable(self, address: Address) -> None:
        async with self._traceless(address) as first:
            if (version := first.get_server_version().major) < _OLDEST_VERSION:
                raise DatabaseProblem(
                    f"PostgreSQL {version} is too old", f"Upgrade the server to {_OLDEST_VERSION} or newer."
                )
            if await first.fetchval(_PROCESS) == first.get_server_pid():
                return  # A pooler makes up the number that it gives at login, so there is none.
            # Whether a pooler reuses its latest server process or takes them in turn, this order shows it. It is
            # repeated, because other clients' queries can hide that once.
            async with self._traceless(address) as second:
                order = (first, first, second, second) * 3
                pairs = {(each, await each.fetchval(_PROCESS)) for each in order}
        if not len(pairs) == len({process for _, process in pairs}) == 2:
            raise DatabaseProblem(
                "a pooler shares PostgreSQL's sessions between clients, so the hold's locks would not work",
                "Set pool_mode = session for this database, or point database.url at PostgreSQL itself.",
            )

    @asynccontextmanager
    async def _traceless(self, address: Address) -> AsyncIterator[Any]:
        """A connection that leaves no setting or prepared statement in a session that others may share."""
        connection = await self._log_in(address, cached_statements=0)
        try:
            yield connection
        finally:
            connection.terminate()

    async def _log_in(self, address: Address, cached_statements: int) -> Any:
        async def attempt(tls: Tls) -> Any:
            return await asyncpg.connect(
                address.dsn,
                ssl=tls,
                timeout=None,  # type: ignore[call-overload]  # the caller has one
                # Only asyncpg reads a service's file, which may list several hosts.
                target_session_attrs="primary" if "service" in self.url.parameters else "any",
                statement_cache_size=cached_statements,
                server_settings={"application_name": "hold"},
            )

        if address.is_socket:
            return await attempt(False)
        first, *others = await asyncio.to_thread(ways_to_connect, self.url.parameters)
        try:
            return await attempt(first)
        except _REFUSALS as error:
            if others and isinstance(error, exceptions.InvalidPasswordError):
                with suppress(*_REFUSALS):  # pg_hba.conf may ask for a password on only one of the ways.
                    return await attempt(others[0])
            if not (others and _may_be_about_tls(error)):
                raise
        return await attempt(others[0])


def _may_be_about_tls(error: Exception) -> bool:
    """Whether a server that refused a login with TLS might take one without, or the other way round."""
    if isinstance(error, asyncpg.PostgresError):
        return (
            "SSL required" in str(error) or type(error) is exceptions.InvalidAuthorizationSpecificationError
        )
    return isinstance(error, ssl.SSLError | ConnectionResetError) or NO_TLS in str(error)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except _REFUSALS as error:
        raise cannot_connect(error) from None
