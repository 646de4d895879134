"""Which client a request comes from. X-Forwarded-For is believed only as far as trusted proxies wrote it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from aiohttp import web

from hold.base.errors import BadRequest

Address = IPv4Address | IPv6Address

_WITH_PORT = re.compile(r"\[(.+)\](?::[0-9]+)?|([0-9.]+):[0-9]+")
_NO_ADDRESS = "unknown"


@dataclass(frozen=True)
class ClientAddresses:
    """A client is the network that its address is in, such as `2001:db8::/64`."""

    trusted_proxies: Sequence[IPv4Network | IPv6Network]
    ipv4_prefix: int
    ipv6_prefix: int

    def client_of(self, request: web.BaseRequest) -> str:
        address = _parse(request.remote or "")
        if address is None:
            return _NO_ADDRESS
        # Each proxy appends the address that connected to it. So read from the right, and stop at the first address
        # that is not a trusted proxy: the entries before that one may be forged.
        hops = ",".join(request.headers.getall("X-Forwarded-For", ())).split(",")
        while hops and self._is_trusted(address) and (earlier := _parse(hops.pop())):
            address = earlier
        return self._network(address)

    def client_at(self, text: str) -> str:
        address = _parse(text)
        if address is None:
            raise BadRequest("InvalidAddress", f"{text!r} is not an IPv4 or IPv6 address")
        return self._network(address)

    def _is_trusted(self, address: Address) -> bool:
        return any(address in network for network in self.trusted_proxies)

    def _network(self, address: Address) -> str:
        prefix = self.ipv4_prefix if address.version == 4 else self.ipv6_prefix
        return str(ip_network((address.packed, prefix), strict=False))


def _parse(text: str) -> Address | None:
    text = text.strip()
    if match := _WITH_PORT.fullmatch(text):
        text = match[1] or match[2]
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
