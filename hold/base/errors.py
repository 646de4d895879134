"""The errors a caller can be told about. Each carries its XRPC name and HTTP status."""

from collections.abc import Mapping
from typing import Any, ClassVar


class HoldError(Exception):
    """`name` is the XRPC error name. `fields` are added to the reply's body, beside `error` and `message`."""

    status: ClassVar[int] = 500

    def __init__(
        self, name: str, message: str, *, headers: Mapping[str, str] | None = None, **fields: Any
    ) -> None:
        super().__init__(message)
        self.name = name
        self.message = message
        self.headers = headers or {}
        self.fields = fields


class BadRequest(HoldError):
    status = 400


class Unauthenticated(HoldError):
    status = 401


class Forbidden(HoldError):
    status = 403


class NotFound(HoldError):
    status = 404


class TooLarge(HoldError):
    status = 413


class RateLimited(HoldError):
    status = 429


class UnknownMethod(HoldError):
    status = 501


class Unavailable(HoldError):
    """Nothing was lost, and the same request may work later."""

    status = 503


class SetupError(Exception):
    """A fault in the operator's configuration, keys or data. The message says how to fix it."""
