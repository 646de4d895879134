"""JSON answers, as XRPC, errors and the health checks give them."""

from collections.abc import Mapping
from typing import Any

import orjson
from aiohttp import web

CORS = {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": "*"}


def json_response(
    body: Mapping[str, Any], status: int = 200, headers: Mapping[str, str] | None = None
) -> web.Response:
    return web.Response(
        body=orjson.dumps(body), status=status, headers=headers, content_type="application/json"
    )
