"""What an operator should change when a connection to PostgreSQL fails."""

import socket
import ssl

from asyncpg import exceptions

from hold.backends.db.problem import DatabaseProblem

NO_TLS = "rejected SSL upgrade"
"""In asyncpg's error for a server that offers no TLS."""

# The first that fits is used. PgBouncer gives all of its refusals one code, so they differ only in their text.
_CURES: list[tuple[type[Exception], str, str]] = [
    (
        ssl.SSLCertVerificationError,
        "mismatch",
        "Put the host name that is in the server's certificate in database.url.",
    ),
    (
        ssl.SSLCertVerificationError,
        "expired",
        "Renew the server's certificate, or correct this machine's clock.",
    ),
    (
        ssl.SSLCertVerificationError,
        "",
        "Add sslrootcert=FILE to database.url, with the certificate of the authority that signed the server's.",
    ),
    (ConnectionError, NO_TLS, "Turn on TLS at the server, or remove sslmode from database.url."),
    (
        TimeoutError,
        "",
        "Check the host in database.url and any firewall, or raise connect_timeout. "
        "Behind PgBouncer, raise pool_size.",
    ),
    (exceptions.TargetServerAttributeNotMatched, "", "List the primary among the service's hosts."),
    (socket.gaierror, "", "Correct the host name in database.url."),
    (exceptions.InvalidCatalogNameError, "", "Make it with createdb, or correct the name in database.url."),
    (Exception, "no such database", "List it under [databases] in pgbouncer.ini, or correct database.url."),
    (
        Exception,
        "pg_hba.conf",
        "Let this machine in through pg_hba.conf, or set the sslmode that it asks for.",
    ),
    (Exception, "authentication failed", "Correct the user and password in database.url, or PGPASSWORD."),
    (
        exceptions.InvalidAuthorizationSpecificationError,
        "",
        "Correct the user in database.url, and check that it may log in.",
    ),
    (Exception, "CONNECT privilege", "Grant the hold's role CONNECT on that database."),
    (exceptions.TooManyConnectionsError, "", "Raise max_connections, or the role's CONNECTION LIMIT."),
    (Exception, "parameter", "Correct that parameter in database.url, or remove it."),
]


def cannot_connect(error: Exception) -> DatabaseProblem:
    text = " ".join(str(error).split()).rstrip(".") or "timed out"
    fitting = (cure for kind, words, cure in _CURES if isinstance(error, kind) and words in text)
    cure = next(fitting, "Check database.url, and that PostgreSQL is up.")
    return DatabaseProblem(f"cannot connect to PostgreSQL: {text}", cure)
