"""What went wrong with a request to S3.

A failure is described by its code, as the SDK's or the store's message may hold a URL or a signature.
"""

import re

import aiohttp
from botocore.exceptions import (
    BotoCoreError,
    ClientError,
    ConnectTimeoutError,
    NoCredentialsError,
    ParamValidationError,
    ReadTimeoutError,
)
from botocore.parsers import ResponseParserError

from hold.backends.blob_stores.layout import storage_fault
from hold.base.errors import Unavailable

FAILURES = (BotoCoreError, ClientError, ResponseParserError, aiohttp.ClientError, OSError)
TRY_LATER = frozenset({"SlowDown", "ServiceUnavailable", "Throttling", "RequestLimitExceeded"})
NOT_IMPLEMENTED = 501
TIMED_OUT = "no answer in time"

_NEVER_CONNECTED = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)
# Words, and numbers up to the size of a blob. A key, a signature or an address does not fit this.
_PLAIN_PROSE = re.compile(r"(?:\(?(?:[A-Za-z][a-z'-]{0,19}|[0-9]{1,13})\)?[,.;:]?(?: +|$)){1,50}")


class S3Fault(Unavailable):
    """`transient` means that a retry may work. `settled` means that the failed request cannot take effect later.

    `status` is 0 if the store sent none. `reason` has the store's own words, if they are safe to repeat.
    """

    def __init__(
        self, operation: str, code: str, *, transient: bool, settled: bool, status: int = 0, reason: str = ""
    ) -> None:
        fault = storage_fault(f"S3 {operation}: {code}")
        super().__init__(fault.name, fault.message)
        self.code = code
        self.transient = transient
        self.settled = settled
        self.store_status = status
        self.reason = reason


def describe(operation: str, error: Exception) -> S3Fault:
    if isinstance(error, ClientError):
        told = error.response.get("Error", {})
        code, message = safe_code(told.get("Code")), str(told.get("Message") or "")[:300]
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
        # A 5xx other than 501 or a "try later" code may come from a gateway that gave up waiting, while the request
        # is still running behind it.
        broke = status >= 500 and status != NOT_IMPLEMENTED
        return S3Fault(
            operation,
            code,
            transient=broke or status in (408, 429) or code in TRY_LATER or code == "RequestTimeout",
            settled=not broke or code in TRY_LATER,
            status=status,
            reason=message if _PLAIN_PROSE.fullmatch(message) else "",
        )
    unusable = isinstance(error, NoCredentialsError | ParamValidationError)
    unsent = unusable or isinstance(getattr(error, "kwargs", {}).get("error"), _NEVER_CONNECTED)
    timed_out = isinstance(error, TimeoutError | ReadTimeoutError | ConnectTimeoutError)
    code = TIMED_OUT if timed_out else type(error).__name__
    return S3Fault(operation, code, transient=not unusable, settled=unsent)


def malformed(operation: str) -> S3Fault:
    return S3Fault(operation, "a malformed reply", transient=True, settled=False)


def safe_code(code: str | None) -> str:
    return code if code and re.fullmatch(r"[\w.]{1,50}", code) else "UnknownError"
