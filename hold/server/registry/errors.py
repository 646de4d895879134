"""The hold's errors, in the form and with the codes of the OCI Distribution Specification."""

from aiohttp import web

from hold.base.clock import SECOND
from hold.base.errors import HoldError
from hold.base.text import without_none
from hold.base.units import format_duration
from hold.policy.quota import resources
from hold.policy.quota.budget import QuotaExceeded
from hold.server.responses import encodable, json_response

API_VERSION = {"Docker-Distribution-API-Version": "registry/2.0"}

_BY_NAME = {
    "BlobNotFound": "BLOB_UNKNOWN",
    "BlobUnknown": "MANIFEST_BLOB_UNKNOWN",
    "InvalidDigest": "DIGEST_INVALID",
    "InvalidLength": "SIZE_INVALID",
    "InvalidManifest": "MANIFEST_INVALID",
    "InvalidName": "NAME_INVALID",
    "InvalidRange": "SIZE_INVALID",
    "InvalidSize": "MANIFEST_INVALID",
    "InvalidUploadId": "BLOB_UPLOAD_UNKNOWN",
    "ManifestNotFound": "MANIFEST_UNKNOWN",
    "MissingParts": "BLOB_UPLOAD_INVALID",
    "PayloadTooLarge": "SIZE_INVALID",
    "UnknownName": "NAME_UNKNOWN",
    "WrongOffset": "BLOB_UPLOAD_INVALID",
}
# The specification has no code for a server's own faults. These two are Docker's.
_BY_STATUS = {401: "UNAUTHORIZED", 403: "DENIED", 429: "TOOMANYREQUESTS", 500: "UNKNOWN", 503: "UNAVAILABLE"}

_DELETE_IMAGES = (
    "Delete images that you no longer need (`hold ls`, `hold rm`), or ask an admin to raise the limit."
)
_ADVICE = {
    resources.BLOB_SIZE: "Split the layer into smaller ones, or ask an admin to raise the limit.",
    resources.REPOSITORIES: "Push to a repository that you have, empty one, or ask an admin to raise the limit.",
    resources.DOWNLOADS: "Wait for the next month (UTC), or ask an admin to raise the limit.",
    resources.PHYSICAL_STORAGE: "The hold itself is full: tell its operator.",
}
_RELEASE = "If no other push is under way, `hold quota release` gives that up."


def error_response(error: HoldError) -> web.Response:
    code = _BY_NAME.get(error.name) or _BY_STATUS.get(error.status, "UNSUPPORTED")
    message = _with_advice(error) if isinstance(error, QuotaExceeded) else error.message
    if error.status == 429 and (
        seconds := error.headers.get("Retry-After")
    ):  # Docker does not show the header.
        message += f". Try again in {format_duration(int(seconds) * SECOND)}"
    entry = without_none(code=code, message=encodable(message), detail=error.fields or None)
    return json_response(
        {"errors": [entry]}, 404 if code == "BLOB_UPLOAD_UNKNOWN" else error.status, API_VERSION
    )


def _with_advice(refusal: QuotaExceeded) -> str:
    """Container tools print only this text."""
    advice = [refusal.advice, _RELEASE * bool(refusal.fields.get("pending"))]
    advice.append(_ADVICE.get(refusal.resource, _DELETE_IMAGES))
    return " ".join(filter(None, [f"{refusal.in_plain_words()}.", *advice]))
