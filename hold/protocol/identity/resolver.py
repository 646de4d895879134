"""From a DID to its document: did:plc and did:web over the network, did:key offline.

Documents and failures are cached apart, so a flood of unknown DIDs evicts no document. Concurrent look-ups of
one DID share a request. An outage leaves a cached document in place; an answer that the DID is gone drops it.
"""

import asyncio
import re
from collections.abc import Callable
from http import HTTPStatus

from hold.base.clock import MINUTE, SECOND, Clock
from hold.base.did import PLC_PREFIX, Did, is_key_identity
from hold.base.quantities import KB, Instant
from hold.protocol.identity.cache import ExpiringCache
from hold.protocol.identity.document import DidDocument, read_document
from hold.protocol.identity.outbound import Outbound, OutboundError
from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.keys import PublicKey

DOCUMENT_LIFETIME = 10 * MINUTE
FAILURE_LIFETIME = 5 * SECOND
REFRESH_INTERVAL = 10 * SECOND
MAX_DOCUMENT_BYTES = 64 * KB

_CACHE_CAPACITY = 10_000
_TIMEOUT = 5 * SECOND
_DID_PLC = re.compile(r"did:plc:[a-z2-7]{24}")
# The AT Protocol has no did:web with a path.
_DID_WEB = re.compile(r"did:web:(?P<host>[A-Za-z0-9.-]{1,253})(?:%3[Aa](?P<port>[0-9]{1,5}))?")


class ResolutionError(Exception):
    """`temporary` is true for an outage, and false for a DID that is unknown or invalid."""

    def __init__(self, did: Did, cause: str, *, temporary: bool = False) -> None:
        super().__init__(f"cannot resolve {did}: {cause}")
        self.cause = cause
        self.temporary = temporary


class DidResolver:
    def __init__(self, outbound: Outbound, plc_url: str, clock: Clock) -> None:
        self._outbound = outbound
        self._plc_url = plc_url.rstrip("/")
        self._clock = clock
        self._documents: ExpiringCache[DidDocument] = ExpiringCache(_CACHE_CAPACITY)
        self._failures: ExpiringCache[ResolutionError] = ExpiringCache(_CACHE_CAPACITY)
        self._refreshed: ExpiringCache[bool] = ExpiringCache(_CACHE_CAPACITY)
        self._lookups: dict[Did, asyncio.Task[DidDocument | ResolutionError]] = {}

    def cached(self, did: Did, now: Instant) -> DidDocument | None:
        """The cached document, if any. It is the same object until it is fetched again, so `is` detects a refresh."""
        return self._documents.get(did, now)

    async def resolve(
        self, did: Did, *, fresh: bool = False, before_lookup: Callable[[], None] | None = None
    ) -> DidDocument:
        """`fresh` bypasses the cache, once per DID in each REFRESH_INTERVAL.

        `before_lookup` is called just before this call starts a request, and may raise to prevent it.
        """
        if is_key_identity(did):
            return _key_document(did)
        now = self._clock.now()
        outcome = self._remembered(did, now, fresh)
        if outcome is None:
            if did not in self._lookups:
                url = self._url_of(did)
                if before_lookup:
                    before_lookup()
                if fresh:
                    self._refreshed.put(did, True, now + REFRESH_INTERVAL)
                self._lookups[did] = asyncio.create_task(self._look_up(did, url))
            # Shielded: one caller hanging up must not fail the others.
            outcome = await asyncio.shield(self._lookups[did])
        if isinstance(outcome, ResolutionError):
            raise ResolutionError(did, outcome.cause, temporary=outcome.temporary)
        return outcome

    def _remembered(self, did: Did, now: Instant, fresh: bool) -> DidDocument | ResolutionError | None:
        if not fresh:
            return self.cached(did, now) or self._failures.get(did, now)
        if did in self._lookups or not self._refreshed.get(did, now):
            return None
        return self._failures.get(did, now) or self.cached(did, now)

    def _url_of(self, did: Did) -> str:
        if _DID_PLC.fullmatch(did):
            return f"{self._plc_url}/{did}"
        web = _DID_WEB.fullmatch(did)
        if web is None:
            raise ResolutionError(did, "it is not a did:plc, a did:key, or a did:web of a host name")
        scheme = "http" if web["host"] == "localhost" and self._outbound.allow_private else "https"
        port = f":{web['port']}" if web["port"] else ""
        return f"{scheme}://{web['host']}{port}/.well-known/did.json"

    async def _look_up(self, did: Did, url: str) -> DidDocument | ResolutionError:
        try:
            document = await self._fetch(did, url)
        except ResolutionError as error:
            # A copy, because the original's traceback would keep the reply's body in the cache.
            failure = ResolutionError(did, error.cause, temporary=error.temporary)
            self._failures.put(did, failure, self._clock.now() + FAILURE_LIFETIME)
            if not failure.temporary:
                self._documents.discard(did)
            return failure
        finally:
            del self._lookups[did]
        self._failures.discard(did)
        self._documents.put(did, document, self._clock.now() + DOCUMENT_LIFETIME)
        return document

    async def _fetch(self, did: Did, url: str) -> DidDocument:
        # An unexpected status or an unreadable reply from the PLC directory counts as an outage. From a did:web
        # host it means that the DID is invalid, unless the host is down or busy.
        from_directory = did.startswith(PLC_PREFIX)
        try:
            reply = await self._outbound.request(
                "GET", url, max_bytes=MAX_DOCUMENT_BYTES, timeout=_TIMEOUT, trusted=from_directory
            )
            if reply.status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
                raise ResolutionError(did, "it has no document")
            if reply.status != HTTPStatus.OK:
                temporary = from_directory or reply.is_outage
                raise ResolutionError(did, f"the server answered {reply.status}", temporary=temporary)
            content = reply.json()
        except OutboundError as error:
            raise ResolutionError(did, str(error), temporary=from_directory or error.temporary) from None
        if not isinstance(content, dict) or content.get("id") != did:
            raise ResolutionError(did, "the document's id is not this DID")
        return read_document(did, content)


def _key_document(did: Did) -> DidDocument:
    try:
        key = PublicKey.from_did_key(did)
    except RepoError as error:
        raise ResolutionError(did, str(error)) from None
    return DidDocument(did, key, (key,))
