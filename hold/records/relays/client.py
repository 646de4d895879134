"""What the hold asks of one relay."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import orjson

from hold.base.did import Did
from hold.protocol.identity.outbound import Outbound, OutboundError
from hold.protocol.repo.syntax import is_tid

NOT_FOUND = "not found"
"""The status of a host or repo that the relay has never heard of."""
ACTIVE = "active"
BANNED = "banned"

# Far above any `seq` from a clock, and low enough that those after it stay exact in JavaScript.
_HIGHEST_SEQ = 2**52
_LONGEST_STATUS = 40


class HostStatus(NamedTuple):
    status: str
    seq: int = 0
    """The last event that the relay has read, or 0."""

    @property
    def is_subscribed(self) -> bool:
        return self.status in (ACTIVE, "throttled")


class RepoStatus(NamedTuple):
    status: str
    rev: str = ""
    """The last commit that the relay has accepted, if it says."""

    @property
    def awaits_first_commit(self) -> bool:
        return self.status == NOT_FOUND or (self.status == ACTIVE and not self.rev)


class RelayClient:
    """Each method raises OutboundError if the relay cannot be reached."""

    def __init__(self, outbound: Outbound, url: str, public_url: str) -> None:
        self.url = url
        self._outbound = outbound
        self._hostname = urlsplit(public_url).netloc.encode("idna").decode()

    async def request_crawl(self) -> str | None:
        """Returns the relay's refusal, or None if it agreed."""
        reply = await self._outbound.request(
            "POST",
            f"{self.url}/xrpc/com.atproto.sync.requestCrawl",
            headers={"Content-Type": "application/json"},
            body=orjson.dumps({"hostname": self._hostname}),
            trusted=True,
        )
        detail = reply.body[:200].decode(errors="replace")
        return None if reply.status < 300 else f"it answered {reply.status} {detail}"

    async def host_status(self) -> HostStatus | None:
        """None if the relay does not say. Not every relay has this method."""
        answer = await self._query("getHostStatus", hostname=self._hostname)
        if answer.get("error") == "HostNotFound":
            return HostStatus(NOT_FOUND)
        status, seq = answer.get("status"), answer.get("seq")
        if not isinstance(status, str) or answer.get("hostname") != self._hostname:
            return None
        return HostStatus(status[:_LONGEST_STATUS], seq if type(seq) is int and 0 < seq < _HIGHEST_SEQ else 0)

    async def repo_status(self, did: Did) -> RepoStatus | None:
        """None if the relay does not say."""
        answer = await self._query("getRepoStatus", did=did)
        if answer.get("error") == "RepoNotFound":
            return RepoStatus(NOT_FOUND)
        if not isinstance(active := answer.get("active"), bool):
            return None
        status = ACTIVE if active else str(answer.get("status") or "inactive")[:_LONGEST_STATUS]
        return RepoStatus(status, rev if is_tid(rev := str(answer.get("rev"))) else "")

    async def _query(self, method: str, **params: str) -> Mapping[str, Any]:
        url = f"{self.url}/xrpc/com.atproto.sync.{method}"
        reply = await self._outbound.request("GET", url, params=params, trusted=True)
        if reply.is_outage and reply.status != 501:
            raise OutboundError(f"it answered {reply.status}", temporary=True)
        try:
            answer = orjson.loads(reply.body)
        except orjson.JSONDecodeError:
            return {}
        return answer if isinstance(answer, dict) else {}
