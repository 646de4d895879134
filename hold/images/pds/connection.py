"""Reading a user's records from their own PDS. Anything short of a clear answer is an error."""

import asyncio
import hashlib
import json
from collections.abc import AsyncGenerator, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from functools import partial
from typing import Any

from hold.base.clock import MINUTE, SECOND, Clock, parse_instant
from hold.base.did import Did, is_key_identity
from hold.base.digest import Digest, hex_of
from hold.base.quantities import EPOCH, MB, Duration, Instant, Size
from hold.images.pds.proofs import proves_absence
from hold.protocol.identity.outbound import Outbound, OutboundError, Reply
from hold.protocol.identity.resolver import DidResolver, ResolutionError
from hold.protocol.repo.keys import PublicKey
from hold.protocol.repo.syntax import is_tid
from hold.records.ledger.model import USER_MANIFESTS

TAGS = "io.atcr.tag"
NO_RECORD = ""
"""Stands for the CID of a record that does not exist."""

_PAGE = 100
_MAX_PAGES = 5000
_MAX_PAGE_BYTES = 16 * MB
_MAX_PROOF_BYTES = MB
_ATTEMPTS = 5
_LONGEST_WAIT = 5 * MINUTE
_TIME_PER_USER = 30 * MINUTE
_PATIENCE_SECONDS = 2
_LOOKUPS_AT_ONCE = 8
_NOT_IMPLEMENTED = (404, 501)
_LONGEST_CID = 128
_LEAST_UNIX_TIME = 10**9


class PdsError(Exception):
    pass


@dataclass(frozen=True)
class UserRecord:
    rkey: str
    cid: str
    value: Mapping[str, Any]

    @property
    def created_at(self) -> Instant | None:
        """None if it is malformed, or is the year 1 that Go writes for a time which was never set."""
        with suppress(ValueError):
            if (at := parse_instant(str(self.value.get("createdAt")))) > EPOCH:
                return at
        return None


@dataclass(frozen=True)
class PdsFinder:
    resolver: DidResolver
    outbound: Outbound
    clock: Clock

    async def find(self, did: Did, *, fresh: bool) -> "UserPds":
        """Without `fresh`, this may be the PDS that the user has just left, which says that it has no records."""
        try:
            document = await self.resolver.resolve(did, fresh=fresh)
        except ResolutionError as error:
            raise PdsError(str(error)) from None
        if document.pds_url is None:
            raise PdsError("the DID document names no PDS")
        return UserPds(self.outbound, self.clock, did, document.pds_url, document.signing_key)

    def cached_url(self, did: Did) -> str | None:
        document = self.resolver.cached(did, self.clock.now())
        return document.pds_url.rstrip("/") if document and document.pds_url else None

    async def current_cids(self, did: Did, digests: Collection[Digest]) -> dict[Digest, str]:
        """The CID of each record that `current_records` gives, or NO_RECORD."""
        records = await self.current_records(did, digests)
        return {digest: record.cid if record else NO_RECORD for digest, record in records.items()}

    async def current_records(self, did: Did, digests: Collection[Digest]) -> dict[Digest, UserRecord | None]:
        """For a request that cannot wait. A manifest for which the PDS gives no clear answer in time is left out."""
        if is_key_identity(did):
            return dict.fromkeys(digests)
        records, waiting = {}, iter(digests)

        async def ask(pds: UserPds) -> None:
            with suppress(PdsError):
                for digest in waiting:
                    records[digest] = await pds.record(hex_of(digest))

        with suppress(PdsError, TimeoutError):
            async with asyncio.timeout(_PATIENCE_SECONDS):
                pds = await self.find(did, fresh=False)
                await asyncio.gather(*(ask(pds) for _ in range(_LOOKUPS_AT_ONCE)))
        return records


class UserPds:
    def __init__(self, outbound: Outbound, clock: Clock, did: Did, url: str, key: PublicKey | None) -> None:
        self.did = did
        self.url = url.rstrip("/")
        self._key = key
        self._rev: str | None = None  # until it has been asked for
        self._outbound = outbound
        self._clock = clock
        self._deadline = clock.now() + _TIME_PER_USER

    async def require_active(self) -> str:
        """Returns the repo's revision, which is empty if the PDS does not say."""
        reply = await self._get("com.atproto.sync.getRepoStatus", {"did": self.did})
        about_the_account = str(_body(reply).get("error")).startswith("Repo")
        if reply.status in _NOT_IMPLEMENTED and not about_the_account:
            self._rev = ""
            return self._rev
        if (status := _answer(reply)).get("active") is not True:
            raise PdsError(f"the account is not active ({str(status.get('status'))[:40]})")
        self._rev = rev if is_tid(rev := str(status.get("rev"))) else ""
        return self._rev

    async def pages(self, collection: str) -> AsyncGenerator[list[UserRecord], None]:
        params = {"repo": self.did, "collection": collection, "limit": str(_PAGE)}
        cursors = set()
        for _ in range(_MAX_PAGES):
            page = _answer(await self._get("com.atproto.repo.listRecords", params))
            records, cursor = page.get("records"), page.get("cursor")
            if not isinstance(records, list) or not isinstance(cursor, str | None):
                raise PdsError("its listing is malformed")
            yield list(map(_user_record, records))
            if not cursor:
                return
            if cursor in cursors:
                raise PdsError("its listing repeats a cursor")
            cursors.add(cursor)
            params["cursor"] = cursor
        raise PdsError(f"its listing has more than {_MAX_PAGES} pages")

    async def record(self, rkey: str) -> UserRecord | None:
        """A manifest's record, or None if the PDS says or proves that there is none."""
        params = {"repo": self.did, "collection": USER_MANIFESTS, "rkey": rkey}
        reply = await self._get("com.atproto.repo.getRecord", params)
        if reply.status in (400, 404) and _body(reply).get("error") == "RecordNotFound":
            return None
        # Some PDSes, such as millipds, pass a request for a record that they lack to another service, which fails.
        if reply.status != 200 and await self._proves_absence(rkey):
            return None
        return _user_record(_answer(reply))

    async def _proves_absence(self, rkey: str) -> bool:
        """Any old commit has a valid signature, so a PDS that will not give its revision can prove nothing."""
        if self._key is None or self._rev == "":
            return False
        params = {"did": self.did, "collection": USER_MANIFESTS, "rkey": rkey}
        reply = await self._get("com.atproto.sync.getRecord", params, max_bytes=_MAX_PROOF_BYTES)
        path = f"{USER_MANIFESTS}/{rkey}"
        return reply.status == 200 and proves_absence(reply.body, self.did, self._key, path, self._rev or "")

    async def is_blank(self) -> bool:
        """Whether the repo has no record in any collection. False if the PDS does not say."""
        reply = await self._get("com.atproto.repo.describeRepo", {"repo": self.did})
        if reply.status in (400, *_NOT_IMPLEMENTED):
            return False
        return _answer(reply).get("collections") == []

    async def blob(self, cid: str) -> bytes:
        """A PDS may redirect to where it stores its blobs. The caller checks the bytes against their digest."""
        reply = await self._get("com.atproto.sync.getBlob", {"did": self.did, "cid": cid}, redirects=True)
        if reply.status != 200:
            raise PdsError(f"it answered {reply.status} when asked for a blob")
        return reply.body

    async def _get(
        self,
        method: str,
        params: Mapping[str, str],
        *,
        max_bytes: Size = _MAX_PAGE_BYTES,
        redirects: bool = False,
    ) -> Reply:
        get = self._outbound.get_following_redirects if redirects else partial(self._outbound.request, "GET")
        for attempt in range(_ATTEMPTS):
            if self._clock.now() > self._deadline:
                raise PdsError("it is too slow")
            try:
                reply = await get(f"{self.url}/xrpc/{method}", params=params, max_bytes=max_bytes)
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
            if (seconds := _seconds(reply.headers.get(header, ""))) is None:
                continue
            if seconds >= _LEAST_UNIX_TIME:
                return max(SECOND, EPOCH + seconds * SECOND - self._clock.now())
            return max(SECOND, seconds * SECOND)
        return None


def _seconds(text: str) -> int | None:
    if text.isascii() and text.isdigit() and len(text) < 16:
        return int(text)
    with suppress(ValueError, OverflowError):
        if date := parsedate_tz(text):
            return mktime_tz(date)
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
    cid = record.get("cid")
    if not (isinstance(cid, str) and len(cid) <= _LONGEST_CID and cid.isalnum()):
        # A CID is optional, and all that is needed of it is that it changes with the record.
        cid = hashlib.sha256(json.dumps(record["value"], sort_keys=True).encode()).hexdigest()
    return UserRecord(record["uri"].rpartition("/")[2], cid, record["value"])
