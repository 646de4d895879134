"""The headers and JSON answers that every API shares."""

from collections.abc import Mapping
from typing import Any

import orjson
from aiohttp import web

CORS = {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": "*"}

# A browser must never render a blob: a user chose its bytes, and it is served from the console's origin.
BLOB_HEADERS = {
    **CORS,
    "Content-Type": "application/octet-stream",
    "Content-Disposition": "attachment",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "sandbox",
}


def json_response(
    body: Mapping[str, Any], status: int = 200, headers: Mapping[str, str] | None = None
) -> web.Response:
    return web.Response(
        body=orjson.dumps(body), status=status, headers=headers, content_type="application/json"
    )


def encodable(message: str) -> str:
    """A message may quote input that is not valid Unicode."""
    return message.encode(errors="replace").decode()
