"""What the client raises. No message holds a token or a signed URL."""

from collections.abc import Mapping
from typing import Any


class ClientError(Exception):
    """The base of every error about a hold, its storage or the bytes in transit."""


class XrpcError(ClientError):
    """The hold or its storage answered with an error. `fields` is the rest of the reply's JSON."""

    def __init__(
        self,
        status: int,
        name: str,
        message: str,
        fields: Mapping[str, Any] | None = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(status, name, message)
        self.status = status
        self.name = name
        self.message = message
        self.fields = dict(fields or {})
        self.retry_after = retry_after  # seconds

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


class TransportError(ClientError):
    """No usable answer came. The request may or may not have taken effect."""


class DigestMismatch(ClientError):
    """The bytes are not what their digest or size says."""
