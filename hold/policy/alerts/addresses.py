"""Checking the addresses that users give."""

from ipaddress import ip_address

from yarl import URL

from hold.base.errors import BadRequest
from hold.protocol.identity.outbound import is_public_address
from hold.settings.alerts import check_email
from hold.settings.fields import check_url

_MAX_URL_LENGTH = 2048


def mailbox_of(address: str) -> str:
    """Checks an e-mail address, and returns one form for the spellings that commonly reach the same person.

    For example, `Jo.Ann+ci@example.com` becomes `joann@example.com`.
    """
    try:
        local, _, domain = check_email(address).lower().partition("@")
    except ValueError as error:
        raise _invalid(str(error)) from None
    return f"{local.partition('+')[0].replace('.', '')}@{domain}"


def webhook_host_of(address: str, *, allow_private: bool) -> str:
    """Checks a webhook's URL, and returns its host.

    This only gives the user an early error. `Outbound` is what blocks private addresses, each time it connects.
    """
    if len(address) > _MAX_URL_LENGTH:
        raise _invalid(f"a URL can have at most {_MAX_URL_LENGTH} characters")
    try:
        url = URL(check_url(address))
    except ValueError as error:
        raise _invalid(str(error)) from None
    host = (url.raw_host or "").rstrip(".")
    if not allow_private and url.scheme != "https":
        raise _invalid("a webhook must use HTTPS")
    if not allow_private and is_ip_address(host) and not is_public_address(host):
        raise _invalid(f"{host} is not a public address")
    return host


def is_ip_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def _invalid(cause: str) -> BadRequest:
    return BadRequest("InvalidAddress", cause)
