"""The public Python API: an asynchronous client for a hold. See docs/client.md.

The names exported here are stable. The modules that they come from are not.
"""

from hold.client.api import HoldClient
from hold.client.blob import Blob, Progress
from hold.client.errors import ClientError, DigestMismatch, TransportError, XrpcError
from hold.client.results import (
    AccessToken,
    Caller,
    Deletion,
    EmptiedTrash,
    GcReport,
    GcRuns,
    KeptBlobs,
    Lifted,
    ManifestInfo,
    Member,
    NewAccessToken,
    Notified,
    PoolRoom,
    PullStatus,
    Quota,
    QuotaCheck,
    Reconciled,
    RepositoryUsage,
    Restored,
    Result,
    Takedown,
    TakenDown,
    Tier,
    Trash,
    TrashedManifest,
)
from hold.client.retry import Retry
from hold.client.tokens import CallbackTokens, FixedToken, KeyTokens, TokenSource
from hold.protocol.repo.keys import PrivateKey, PublicKey

__all__ = [
    "AccessToken",
    "Blob",
    "CallbackTokens",
    "Caller",
    "ClientError",
    "Deletion",
    "DigestMismatch",
    "EmptiedTrash",
    "FixedToken",
    "GcReport",
    "GcRuns",
    "HoldClient",
    "KeptBlobs",
    "KeyTokens",
    "Lifted",
    "ManifestInfo",
    "Member",
    "NewAccessToken",
    "Notified",
    "PoolRoom",
    "PrivateKey",
    "Progress",
    "PublicKey",
    "PullStatus",
    "Quota",
    "QuotaCheck",
    "Reconciled",
    "RepositoryUsage",
    "Restored",
    "Result",
    "Retry",
    "Takedown",
    "TakenDown",
    "Tier",
    "TokenSource",
    "TransportError",
    "Trash",
    "TrashedManifest",
    "XrpcError",
]
