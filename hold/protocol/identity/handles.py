"""From a handle to its DID. A handle counts only when the DID's document claims it back.

The DNS TXT record is asked first, then the well-known file. With `service_url` only that service is asked.
"""

from http import HTTPStatus
from typing import TYPE_CHECKING

from hold.base.clock import SECOND
from hold.base.did import Did, is_did
from hold.base.errors import BadRequest, Unavailable
from hold.base.quantities import KB
from hold.protocol.identity.outbound import Outbound, OutboundError
from hold.protocol.identity.resolver import DidResolver, ResolutionError
from hold.protocol.repo.syntax import is_handle

if TYPE_CHECKING:
    from dns.asyncresolver import Resolver

_TIMEOUT = 5 * SECOND
_MAX_REPLY_BYTES = 8 * KB
_RESERVED_SUFFIXES = (".alt", ".arpa", ".example", ".internal", ".invalid", ".local", ".localhost", ".onion")


def tidy_handle(text: str) -> str:
    return text.strip().removeprefix("@").lower()


class HandleResolver:
    def __init__(
        self,
        outbound: Outbound,
        resolver: DidResolver,
        *,
        service_url: str | None,
        dns_resolver: "Resolver | None" = None,
    ) -> None:
        """`dns_resolver` defaults to the system's name servers."""
        self._outbound = outbound
        self._resolver = resolver
        self._service_url = service_url
        self._dns_resolver = dns_resolver

    async def resolve(self, handle: str) -> Did:
        """Takes a handle as people type it. Raises HandleNotFound, or Unavailable in an outage."""
        handle = tidy_handle(handle)
        if not is_handle(handle):
            raise _not_found("that is not a handle; a handle looks like name.example.com")
        if self._service_url:
            did = await self._ask_service(self._service_url, handle)
        elif handle.endswith(_RESERVED_SUFFIXES):
            raise _not_found(f"{handle} is under a reserved top-level domain")
        else:
            did = await self._ask_dns(handle) or await self._ask_well_known(handle)
        if did is None or not is_did(did):
            raise _not_found(f"{handle} does not point to a DID")
        await self._check_claim(did, handle)
        return did

    async def _check_claim(self, did: Did, handle: str) -> None:
        try:
            for fresh in (False, True):
                if (await self._resolver.resolve(did, fresh=fresh)).handle == handle:
                    return
        except ResolutionError as error:
            if error.temporary:
                raise Unavailable("DirectoryUnavailable", str(error)) from None
            raise _not_found(str(error)) from None
        raise _not_found(f"{handle} points to {did}, whose document does not claim it")

    async def _ask_service(self, service_url: str, handle: str) -> str | None:
        url = f"{service_url.rstrip('/')}/xrpc/com.atproto.identity.resolveHandle"
        try:
            reply = await self._outbound.request(
                "GET",
                url,
                params={"handle": handle},
                max_bytes=_MAX_REPLY_BYTES,
                timeout=_TIMEOUT,
                trusted=True,
            )
            content = reply.json() if reply.status == HTTPStatus.OK else None
        except OutboundError as error:
            raise Unavailable("DirectoryUnavailable", f"cannot resolve {handle}: {error}") from None
        if reply.is_outage:
            raise Unavailable("DirectoryUnavailable", f"the handle service answered {reply.status}")
        did = content.get("did") if isinstance(content, dict) else None
        return did if isinstance(did, str) else None

    async def _ask_dns(self, handle: str) -> str | None:
        # Imported here because it is slow to load, and many holds never resolve a handle.
        from dns.asyncresolver import Resolver
        from dns.exception import DNSException

        try:
            resolver = self._dns_resolver or Resolver()
            answer = await resolver.resolve(f"_atproto.{handle}.", "TXT", lifetime=_TIMEOUT / SECOND)
        except DNSException:
            return None
        texts = (b"".join(record.strings).decode(errors="replace") for record in answer)
        dids = {text.removeprefix("did=") for text in texts if text.startswith("did=")}
        return dids.pop() if len(dids) == 1 else None

    async def _ask_well_known(self, handle: str) -> str | None:
        try:
            reply = await self._outbound.get_following_redirects(
                f"https://{handle}/.well-known/atproto-did", max_bytes=_MAX_REPLY_BYTES, timeout=_TIMEOUT
            )
        except OutboundError as error:
            raise _not_found(f"no DID for {handle} was found in DNS, and {error}") from None
        return reply.body.decode(errors="replace").strip() if reply.status == HTTPStatus.OK else None


def _not_found(message: str) -> BadRequest:
    return BadRequest("HandleNotFound", message)
