"""Whether a load balancer should send requests here.

Storage is not checked. An outage there affects every replica alike, and they can still serve the repo and quotas.
"""

import asyncio

from aiohttp import web

from hold.backends.db.base import Database
from hold.base.errors import Unavailable
from hold.records.pds.head import find_head
from hold.server.responses import json_response

_ANSWER_SECONDS = 3


class Readiness:
    def __init__(self, db: Database) -> None:
        self.stopping = False
        self._db = db

    async def handle(self, _: web.Request) -> web.Response:
        # Anyone may ask, so the answer does not quote the database's own error.
        if self.stopping:
            raise Unavailable("NotReady", "this server is stopping")
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                await find_head(self._db)
        except (Unavailable, TimeoutError):
            raise Unavailable("NotReady", "the database does not answer, or is a standby") from None
        return json_response({"ready": True})
