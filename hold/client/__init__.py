"""The public Python API: an asynchronous client for a hold. See docs/client.md.

The names exported here are stable. The modules that they come from are not.
"""

from hold.client.api import HoldClient
from hold.client.blob import Blob, Progress
from hold.client.errors import ClientError, DigestMismatch, TransportError, XrpcError
from hold.client.results import (
    Deletion,
    GcReport,
    GcRuns,
    KeptBlobs,
    ManifestInfo,
    Member,
    Notified,
    PullStatus,
    Quota,
    QuotaCheck,
    Reconciled,
    RepositoryUsage,
    Result,
    Tier,
)
from hold.client.retry import Retry
from hold.client.tokens import CallbackTokens, FixedToken, KeyTokens, TokenSource
from hold.protocol.repo.keys import PrivateKey, PublicKey

__all__ = [
    "Blob",
    "CallbackTokens",
    "ClientError",
    "Deletion",
    "DigestMismatch",
    "FixedToken",
    "GcReport",
    "GcRuns",
    "HoldClient",
    "KeptBlobs",
    "KeyTokens",
    "ManifestInfo",
    "Member",
    "Notified",
    "PrivateKey",
    "Progress",
    "PublicKey",
    "PullStatus",
    "Quota",
    "QuotaCheck",
    "Reconciled",
    "RepositoryUsage",
    "Result",
    "Retry",
    "Tier",
    "TokenSource",
    "TransportError",
    "XrpcError",
]
