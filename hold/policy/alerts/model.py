"""What the queue and the senders share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from hold.base.clock import SECOND
from hold.base.quantities import NO_TIME, Duration, Instant
from hold.settings.alerts import AlertSettings

WEBHOOK = "webhook"
EMAIL = "email"
OPERATOR = "operator"
"""The recipient whose destinations are in the settings. Every other recipient is a DID."""
CONFIRMATION = "contact.confirm"
"""The one kind that goes to an address which is not yet confirmed."""
SEND_TIMEOUT = 20 * SECOND


@dataclass(frozen=True)
class Alert:
    """`summary` is one sentence for people. `data` is JSON. Both may hold users' text."""

    kind: str
    summary: str
    data: Mapping[str, Any]


@dataclass(frozen=True)
class Destination:
    address: str = field(repr=False)
    secret: str | None = field(default=None, repr=False)
    trusted: bool = False


@dataclass(frozen=True)
class Message:
    id: str
    created_at: Instant
    alert: Alert
    for_operator: bool


class Undelivered(Exception):
    """A failed attempt. The recipient can see this error's text, so it must contain no secret."""

    def __init__(self, message: str, *, temporary: bool, retry_after: Duration = NO_TIME) -> None:
        super().__init__(message)
        self.temporary = temporary
        self.retry_after = retry_after


class Sender(Protocol):
    async def send(self, destination: Destination, message: Message) -> None:
        """Ends within SEND_TIMEOUT. Raises Undelivered."""


def operator_destinations(settings: AlertSettings) -> dict[str, Destination]:
    """The operator's destination for each channel that the settings give one for."""
    found = {}
    if settings.webhook_url and settings.webhook_secret:
        url, secret = settings.webhook_url.get_secret_value(), settings.webhook_secret.get_secret_value()
        found[WEBHOOK] = Destination(url, secret, trusted=True)
    if settings.email:
        found[EMAIL] = Destination(settings.email, trusted=True)
    return found
