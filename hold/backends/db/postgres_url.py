"""Reads a PostgreSQL URL as psql does. No error quotes the URL, since any part of a mistyped one may be the password.

asyncpg knows only some of psql's parameters, and sends the others to the server, which refuses them.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from hold.backends.db.problem import DatabaseProblem

# asyncpg reads these itself, or sends them with the login.
_FOR_ASYNCPG = re.compile(
    r"dbname|database|user|password|passfile|service|krbsrvname|gsslib|options"
    r"|ssl(mode|cert|key|rootcert|crl|password|negotiation|_m(in|ax)_protocol_version)"
    r"|replication|ignore_system_indexes|post_auth_delay|log_(dis)?connections|jit_(debugging|profiling)_support"
)
# The hold has heartbeats of its own, speaks UTF-8, and always looks for the primary.
_IGNORED = re.compile(
    r"keepalives(_idle|_interval|_count)?|client_encoding|target_session_attrs|load_balance_hosts"
    r"|fallback_application_name|sslcompression|sslsni"
)
# Each asks for a protection that asyncpg lacks, unless it has one of these values.
_HARMLESS_VALUES: Mapping[str, tuple[str, ...]] = {
    "channel_binding": ("prefer", "disable"),
    "gssencmode": ("prefer", "disable"),
    "sslcertmode": ("allow",),
    "require_auth": (),
}
_HOST = re.compile(r"(\[[^\]]+\]|[^:@\[\]]+)(:\d{0,5})?")


@dataclass(frozen=True, repr=False)
class Address:
    """One server of those that the URL lists. `dsn` is a URL for asyncpg."""

    dsn: str
    is_socket: bool


@dataclass(frozen=True, repr=False)
class PostgresUrl:
    addresses: list[Address]
    parameters: Mapping[str, str]
    """Those that asyncpg knows."""
    settings: Mapping[str, str]
    """Those that are the server's, such as search_path."""
    connect_seconds: int | None


def parse_url(url: str) -> PostgresUrl:
    try:
        parts = urlsplit(url)
        given = dict(parse_qsl(parts.query, strict_parsing=True))
    except ValueError:
        raise _malformed() from None
    login, at, listed = parts.netloc.rpartition("@")
    hosts = listed.split(",") if listed else []
    password_was_cut = not at and re.search(":.*@", listed + parts.path + parts.fragment)
    if password_was_cut or not all(map(_HOST.fullmatch, hosts)):
        raise _malformed()
    seconds = _connect_seconds(given.pop("connect_timeout", "0"))
    _refuse_missing_protections(given)
    places = _places(hosts, _host_or_port(given, "host"), _host_or_port(given, "port"))
    parameters = {name: value for name, value in given.items() if _FOR_ASYNCPG.fullmatch(name)}
    settings = {
        name: value
        for name, value in given.items()
        if not (name in parameters or name in _HARMLESS_VALUES or _IGNORED.fullmatch(name))
    }
    # An empty path stays empty. To asyncpg, "/" names a database, and dbname and PGDATABASE would be ignored.
    start = f"postgresql://{login.replace('@', '%40')}{at}{parts.path}"
    addresses = [
        Address(f"{start}?{urlencode(parameters | place, quote_via=quote)}", place.get("host", "")[:1] == "/")
        for place in places
    ]
    return PostgresUrl(addresses, parameters, settings, seconds)


def _host_or_port(given: dict[str, str], name: str) -> str:
    """Takes the parameter out. A list in PGHOST or PGPORT stands in for it, since asyncpg is given one server."""
    variable = "" if "service" in given else os.environ.get(f"PG{name.upper()}", "")
    return given.pop(name, variable if "," in variable else "")


def _places(hosts: list[str], host_parameter: str, port_parameter: str) -> list[dict[str, str]]:
    """The `host` and `port` parameters for each server. What is left out comes from PGHOST and PGPORT."""
    if hosts:
        pairs = [(unquote(name), port[1:]) for host in hosts for name, port in _HOST.findall(host)]
    else:
        pairs = [(name, "") for name in host_parameter.split(",")]
    ports = port_parameter.split(",")
    if len(ports) not in (1, len(pairs)):
        raise DatabaseProblem("database.url has another number of ports than hosts", "Give one for each.")
    places = []
    for number, (name, own_port) in enumerate(pairs):
        port = own_port or ports[number % len(ports)]
        if port and not (port.isdecimal() and 0 < int(port) < 2**16):
            raise _malformed()
        places.append({key: value for key, value in (("host", name), ("port", port)) if value})
    return places


def _connect_seconds(text: str) -> int | None:
    """To psql, zero or less means no limit. The hold then uses its own."""
    if not re.fullmatch(r"-?\d{1,9}", text):
        raise DatabaseProblem(
            "connect_timeout in database.url is not a whole number", "Give seconds, as in connect_timeout=10."
        )
    return int(text) if int(text) > 0 else None


def _refuse_missing_protections(given: Mapping[str, str]) -> None:
    for name, harmless in _HARMLESS_VALUES.items():
        if name in given and given[name] not in harmless:
            raise DatabaseProblem(
                f"the hold's PostgreSQL driver cannot do what {name} in database.url asks for",
                f"Remove {name}, and set sslmode=verify-full, which proves the server by its certificate.",
            )


def _malformed() -> DatabaseProblem:
    return DatabaseProblem(
        "database.url is not of the form postgresql://user:password@host:port/name?parameter=value",
        "Percent-encode any / ? # [ or ] in the password, or give the password in PGPASSWORD.",
    )
