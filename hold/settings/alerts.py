"""The `alerts` and `audit` sections."""

import base64
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from hold.base.clock import DAY, HOUR
from hold.settings.fields import (
    Choice,
    Count,
    IntervalField,
    Items,
    LocalPath,
    Percent,
    Secret,
    Section,
    check_url,
)

SECRET_PREFIX = "whsec_"

_MIN_SECRET_BYTES = 16
_MAX_ADDRESS_LENGTH = 254
_MAKE_SECRET = "make one with: echo whsec_$(openssl rand -base64 32)"
# Narrower than RFC 5322: no quotes, comments, lists, source routes (% and !) or encoded words (=?).
_ADDRESS = re.compile(r"[\w'+=-]+(\.[\w'+=-]+)*@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*", re.ASCII)
_PORTS = (("starttls", 587), ("tls", 465), ("none", 25))


def check_email(text: str) -> str:
    if len(text) > _MAX_ADDRESS_LENGTH or not _ADDRESS.fullmatch(text):
        raise ValueError("expected one bare e-mail address in ASCII, such as name@example.com")
    return text


Email = Annotated[str, AfterValidator(check_email)]
Percentages = Annotated[
    Items[Annotated[Count, Field(le=100)]], AfterValidator(lambda values: tuple(sorted(set(values))))
]


class SmtpSettings(Section):
    host: str | None = None
    port: Annotated[Count, Field(le=65535)] | None = None
    security: Choice[Literal["starttls", "tls", "none"]] = "starttls"
    ca_file: LocalPath | None = None
    username: str | None = None
    password: Secret | None = None
    sender: Email | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.host and not self.sender:
            raise ValueError("set sender, the address that mail comes from")
        if (self.username is None) != (self.password is None):
            raise ValueError("set both username and password, or neither")
        if self.password and self.security == "none":
            raise ValueError("a password is sent only over TLS: set security to starttls or tls")
        return self

    @property
    def server_port(self) -> int:
        return self.port or dict(_PORTS)[self.security]


class AlertSettings(Section):
    webhook_url: Secret | None = None  # such URLs often hold a token
    webhook_secret: Secret | None = None
    email: Email | None = None
    smtp: SmtpSettings = SmtpSettings()
    thresholds: Percentages = (80, 90, 95)
    operator_thresholds: Percentages = (60, 80, 90, 95)
    low_space: Annotated[Percent, Field(le=100)] = 10
    refusal_window: IntervalField = HOUR

    @field_validator("webhook_url")
    @classmethod
    def _is_a_url(cls, url: Secret | None) -> Secret | None:
        if url is not None:
            check_url(url.get_secret_value())
        return url

    @field_validator("webhook_secret")
    @classmethod
    def _is_a_key(cls, secret: Secret | None) -> Secret | None:
        if secret is not None and len(_decoded(secret.get_secret_value())) < _MIN_SECRET_BYTES:
            raise ValueError(
                f"expected {SECRET_PREFIX} and at least {_MIN_SECRET_BYTES} bytes in base64; {_MAKE_SECRET}"
            )
        return secret

    @model_validator(mode="after")
    def _can_send(self) -> Self:
        if self.webhook_url and not self.webhook_secret:
            raise ValueError(f"webhook_url needs webhook_secret; {_MAKE_SECRET}")
        if self.email and not self.smtp.host:
            raise ValueError("email needs a mail server: set smtp.host and smtp.sender")
        return self


class AuditSettings(Section):
    retention: IntervalField = 365 * DAY


def _decoded(secret: str) -> bytes:
    text = secret.removeprefix(SECRET_PREFIX).rstrip("=")
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        return b""
