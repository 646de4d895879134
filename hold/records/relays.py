"""Asking relays to crawl this hold. An AppView lists a hold only after a relay has crawled it."""

import asyncio
from collections.abc import Sequence
from urllib.parse import urlsplit

import orjson
import structlog

from hold.base.clock import MINUTE, SECOND, Clock
from hold.protocol.identity.outbound import Outbound, OutboundError

log = structlog.get_logger()

_RETRY_WAITS = (10 * SECOND, MINUTE, 10 * MINUTE)


class Relays:
    def __init__(
        self, outbound: Outbound, clock: Clock, urls: Sequence[str], public_url: str, may_ask: asyncio.Event
    ) -> None:
        self.urls = urls
        self._outbound = outbound
        self._clock = clock
        self._may_ask = may_ask
        self._hostname = urlsplit(public_url).netloc

    async def request_crawl(self) -> dict[str, str | None]:
        """Returns each relay's error, or None where it agreed."""
        return {url: await self._ask(url) for url in self.urls}

    async def announce(self) -> None:
        """Request a crawl, and retry the relays that fail.

        A relay calls the hold back before it agrees, which can fail while the hold's reverse proxy is still starting.
        """
        await self._may_ask.wait()
        waiting = [url for url, error in (await self.request_crawl()).items() if error]
        for wait in _RETRY_WAITS:
            if waiting:
                await self._clock.sleep(wait)
                waiting = [url for url in waiting if await self._ask(url)]

    async def _ask(self, url: str) -> str | None:
        if not self._may_ask.is_set():
            return "it was not asked, because this database has not been adopted"
        try:
            reply = await self._outbound.request(
                "POST",
                f"{url}/xrpc/com.atproto.sync.requestCrawl",
                headers={"Content-Type": "application/json"},
                body=orjson.dumps({"hostname": self._hostname}),
                trusted=True,
            )
            detail = reply.body[:200].decode(errors="replace")
            error = None if reply.status < 300 else f"it answered {reply.status} {detail}"
        except OutboundError as fault:
            error = str(fault)
        if error:
            log.warning("a relay did not take the crawl request", relay=url, cause=error)
        return error
