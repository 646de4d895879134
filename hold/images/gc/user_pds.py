"""Reading a user's manifest records from their own PDS. Anything short of a clear answer is an error."""

from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from typing import Any

from hold.base.clock import MINUTE, SECOND, Clock
from hold.base.did import Did
from hold.base.quantities import EPOCH, MB, Duration
from hold.protocol.identity.outbound import Outbound, OutboundError, Reply
from hold.protocol.identity.resolver import DidResolver, ResolutionError
from hold.records.ledger.model import USER_MANIFESTS

_PAGE = 100
_MAX_PAGES = 5000
_MAX_PAGE_BYTES = 16 * MB
_ATTEMPTS = 5
_LONGEST_WAIT = 5 * MINUTE
_TIME_PER_USER = 30 * MINUTE
_NOT_IMPLEMENTED = (404, 501)
_LEAST_UNIX_TIME = 10**9


class PdsError(Exception):
    pass


@dataclass(frozen=True)
class UserRecord:
    rkey: str
    value: Mapping[str, Any]


class UserPds:
    def __init__(self, outbound: Outbound, clock: Clock, did: Did, url: str) -> None:
        self._outbound = outbound
        self._clock = clock
        self._did = did
        self._url = url.rstrip("/")
        self._deadline = clock.now() + _TIME_PER_USER

    @classmethod
    async def find(cls, resolver: DidResolver, outbound: Outbound, clock: Clock, did: Did) -> "UserPds":
        try:
            # Bypass the cache: if the user has moved, their former PDS would answer that it has no records.
            document = await resolver.resolve(did, fresh=True)
        except ResolutionError as error:
            raise PdsError(str(error)) from None
        if document.pds_url is None:
            raise PdsError("the DID document names no PDS")
        return cls(outbound, clock, did, document.pds_url)

    async def require_active(self) -> None:
        reply = await self._get("com.atproto.sync.getRepoStatus", {"did": self._did})
        about_the_account = str(_body(reply).get("error")).startswith("Repo")
        if reply.status in _NOT_IMPLEMENTED and not about_the_account:
            return
        if (status := _answer(reply)).get("active") is not True:
            raise PdsError(f"the account is not active ({str(status.get('status'))[:40]})")

    async def manifests(self) -> AsyncIterator[UserRecord]:
        params = {"repo": self._did, "collection": USER_MANIFESTS, "limit": str(_PAGE)}
        cursors = set()
        for _ in range(_MAX_PAGES):
            page = _answer(await self._get("com.atproto.repo.listRecords", params))
            records, cursor = page.get("records"), page.get("cursor")
            if not isinstance(records, list) or not isinstance(cursor, str | None):
                raise PdsError("its listing is malformed")
            for record in records:
                yield _user_record(record)
            if not cursor:
                return
            if cursor in cursors:
                raise PdsError("its listing repeats a cursor")
            cursors.add(cursor)
            params["cursor"] = cursor
        raise PdsError(f"its listing has more than {_MAX_PAGES} pages")

    async def has_record(self, rkey: str) -> bool:
        params = {"repo": self._did, "collection": USER_MANIFESTS, "rkey": rkey}
        reply = await self._get("com.atproto.repo.getRecord", params)
        if reply.status in (400, 404) and _body(reply).get("error") == "RecordNotFound":
            return False
        _answer(reply)
        return True

    async def _get(self, method: str, params: Mapping[str, str]) -> Reply:
        for attempt in range(_ATTEMPTS):
            if self._clock.now() > self._deadline:
                raise PdsError("it is too slow")
            try:
                reply = await self._outbound.request(
                    "GET", f"{self._url}/xrpc/{method}", params=params, max_bytes=_MAX_PAGE_BYTES
                )
            except OutboundError as error:
                raise PdsError(str(error)) from None
            if reply.status != 429:
                return reply
            wait = self._asked_wait(reply) or SECOND * 2**attempt
            if wait > _LONGEST_WAIT or attempt == _ATTEMPTS - 1:
                break
            await self._clock.sleep(wait)
        raise PdsError("it is limiting our requests")

    def _asked_wait(self, reply: Reply) -> Duration | None:
        """Either header may hold seconds, a date, or a Unix time as the reference PDS sends."""
        for header in ("Retry-After", "RateLimit-Reset"):
            text = reply.headers.get(header, "")
            if text.isascii() and text.isdigit() and len(text) < 16:
                seconds = int(text)
            elif date := parsedate_tz(text):
                seconds = mktime_tz(date)
            else:
                continue
            if seconds >= _LEAST_UNIX_TIME:
                return max(SECOND, EPOCH + seconds * SECOND - self._clock.now())
            return max(SECOND, seconds * SECOND)
        return None


def _body(reply: Reply) -> Mapping[str, Any]:
    try:
        body = reply.json()
    except OutboundError:
        return {}
    return body if isinstance(body, dict) else {}


def _answer(reply: Reply) -> Mapping[str, Any]:
    body = _body(reply)
    if reply.status != 200 or not body:
        raise PdsError(f"it answered {reply.status} {str(body.get('error', 'with no XRPC body'))[:80]!r}")
    return body


def _user_record(record: Any) -> UserRecord:
    if not (
        isinstance(record, dict)
        and isinstance(record.get("uri"), str)
        and isinstance(record.get("value"), dict)
    ):
        raise PdsError("its listing has a malformed record")
    return UserRecord(record["uri"].rpartition("/")[2], record["value"])
