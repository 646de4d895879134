"""TLS to PostgreSQL, from psql's parameters and variables.

asyncpg's own handling knows no system certificates, and fails if it may not look into the home directory.
"""

import os
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal

from hold.backends.db.problem import DatabaseProblem

Tls = ssl.SSLContext | Literal[False] | None
"""What asyncpg is given: False is no TLS, and None leaves the choice to it."""

_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_SYSTEM = "system"
_IN_HOME = {
    "sslrootcert": "root.crt",
    "sslcrl": "root.crl",
    "sslcert": "postgresql.crt",
    "sslkey": "postgresql.key",
}


def ways_to_connect(parameters: Mapping[str, str]) -> list[Tls]:
    """In the order to try them. It reads the files each time, so that a renewed certificate needs no restart."""
    if "service" in parameters:
        return [None]  # Only asyncpg reads the service file, which may ask for more than the URL does.
    roots = _option(parameters, "sslrootcert")
    mode = _option(parameters, "sslmode") or ("verify-full" if roots == _SYSTEM else "prefer")
    mode = mode.replace("_", "-")
    if mode not in _MODES:
        raise DatabaseProblem("sslmode in database.url is unknown", f"Use one of {', '.join(_MODES)}.")
    # Anyone can get a certificate from a public authority, so only its host name proves anything.
    if (roots == _SYSTEM and mode in ("require", "verify-ca")) or (mode == "verify-ca" and not roots):
        raise DatabaseProblem(
            f"sslmode={mode} proves nothing with the system's certificate authorities",
            "Set sslmode=verify-full in database.url, or name your own authority's file in sslrootcert.",
        )
    if mode == "disable":
        return [False]
    context = _context(parameters, mode, roots)
    if mode == "allow":
        return [False, context]
    return [context, False] if mode == "prefer" else [context]


def _option(parameters: Mapping[str, str], name: str) -> str | None:
    if value := parameters.get(name) or os.environ.get(f"PG{name.replace('_', '').upper()}"):
        return value
    # `exists` is also false for a home directory that is closed, as it is under systemd's ProtectHome.
    if name in _IN_HOME and os.path.exists(path := os.path.expanduser(f"~/.postgresql/{_IN_HOME[name]}")):
        return path
    return None


def _context(parameters: Mapping[str, str], mode: str, roots: str | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["postgresql"])
    context.check_hostname = mode == "verify-full"
    if mode in ("allow", "prefer") or (mode == "require" and not roots):
        context.verify_mode = ssl.CERT_NONE
    else:
        _trust(context, roots, _option(parameters, "sslcrl"))
    if certificate := _option(parameters, "sslcert"):
        with _reading("sslcert and sslkey", certificate):
            password = parameters.get("sslpassword", "")
            context.load_cert_chain(certificate, _option(parameters, "sslkey"), lambda: password)
    context.minimum_version = _version(parameters, "ssl_min_protocol_version") or ssl.TLSVersion.TLSv1_2
    if highest := _version(parameters, "ssl_max_protocol_version"):
        context.maximum_version = highest
    return context


def _trust(context: ssl.SSLContext, roots: str | None, revoked: str | None) -> None:
    if roots is None or roots == _SYSTEM:
        context.load_default_certs()
    else:
        with _reading("sslrootcert", roots):
            context.load_verify_locations(roots)
    if revoked:
        with _reading("sslcrl", revoked):
            context.load_verify_locations(revoked)
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN


def _version(parameters: Mapping[str, str], name: str) -> ssl.TLSVersion | None:
    text = _option(parameters, name)
    try:
        return ssl.TLSVersion[text.replace(".", "_")] if text else None
    except KeyError:
        raise DatabaseProblem(f"{name} in database.url is unknown", "Use TLSv1.2 or TLSv1.3.") from None


@contextmanager
def _reading(parameter: str, path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DatabaseProblem(
            f"cannot load {path} for TLS to PostgreSQL: {error.strerror}",
            f"Point {parameter} in database.url at PEM text that the hold's user can read, outside /home.",
        ) from None
