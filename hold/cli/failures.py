"""Turns each expected failure into one line on stderr and exit status 1. Anything else is a bug."""

from collections.abc import Iterator
from contextlib import contextmanager

import click

from hold.base.clock import SECOND
from hold.base.errors import HoldError, SetupError
from hold.base.text import printable
from hold.base.units import format_duration


@contextmanager
def reported() -> Iterator[None]:
    try:
        yield
    except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
        raise
    except Exception as error:
        message = _describe(error)
        if message is None:
            raise
        # A configuration with several faults is the one message that has several lines.
        lines = message.splitlines() if isinstance(error, SetupError) else [message]
        raise click.ClickException("\n".join(map(printable, lines))) from None


def _describe(error: Exception) -> str | None:
    from hold.client import ClientError, XrpcError
    from hold.client.oci.errors import ImageError

    if isinstance(error, XrpcError) and error.retry_after:
        return f"{error} (try again in {format_duration(round(min(error.retry_after, 1e9)) * SECOND)})"
    if isinstance(error, ClientError | ImageError | SetupError):
        return str(error)
    if isinstance(error, HoldError):
        return f"{error.name}: {error.message}"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
    return None
