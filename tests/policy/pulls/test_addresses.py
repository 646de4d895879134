"""Which anonymous clients share a counter."""

import pytest
from aiohttp.test_utils import make_mocked_request
from multidict import CIMultiDict
from pydantic import ValidationError

from hold.policy.pulls.addresses import ClientAddresses
from hold.settings import Settings
from tests.policy.pulls.helpers import PROXIED, served
from tests.support.engines import on_sqlite


@on_sqlite
async def test_a_forged_forwarding_header_changes_nothing(limited):
    hold = await limited(anonymous=2, settings={"server": {"trusted_proxies": ["10.0.0.0/8"]}})
    assert [await served(hold.anonymous, 1, via=f"192.0.2.{number}") for number in range(3)] == [1, 1, 0]


@on_sqlite
async def test_behind_a_trusted_proxy_each_client_counts_for_itself(limited):
    hold = await limited(anonymous=1, settings=PROXIED)
    for via, is_new in (
        ("192.0.2.1", True),
        ("192.0.2.2", True),
        ("198.51.100.7, 192.0.2.1", False),
        ("2001:db8:0:1::1", True),
        ("2001:db8:0:1:ffff::2", False),
        ("2001:db8:0:2::1", True),
    ):
        assert await served(hold.anonymous, 1, via=via) == is_new, via

    await hold.restart(pulls={"ipv4_prefix": 24, "ipv6_prefix": 48})
    vias = ("192.0.2.1", "192.0.2.2", "2001:db8:0:1::1", "2001:db8:0:2::1")
    assert [await served(hold.anonymous, 1, via=via) for via in vias] == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("peer", "headers", "client"),
    [
        ("10.0.0.1", [], "10.0.0.1/32"),
        ("10.0.0.1", ["192.0.2.1, 10.0.0.2"], "192.0.2.1/32"),
        ("10.0.0.1", ["10.0.0.3, 192.0.2.1", "10.0.0.2"], "192.0.2.1/32"),
        ("10.0.0.1", ["192.0.2.1:4711"], "192.0.2.1/32"),
        ("10.0.0.1", ["[2001:db8::1]:4711"], "2001:db8::/64"),
        ("10.0.0.1", ["192.0.2.1, unknown"], "10.0.0.1/32"),
        ("::ffff:10.0.0.1", ["::ffff:192.0.2.1"], "192.0.2.1/32"),
        ("fe80::1%eth0", ["192.0.2.1"], "fe80::/64"),
        (None, ["192.0.2.1"], "unknown"),
    ],
)
def test_the_client_is_the_last_hop_that_is_not_trusted(peer, headers, client):
    forwarded = CIMultiDict(("X-Forwarded-For", value) for value in headers)
    request = make_mocked_request("GET", "/", forwarded).clone(remote=peer or "")
    trusted = Settings.model_validate(PROXIED).server.trusted_proxies
    assert ClientAddresses(trusted, 32, 64).client_of(request) == client


@pytest.mark.parametrize(
    ("pulls", "cause"),
    [
        ({"window": "7d"}, "gone within 7 days"),
        ({"ipv6_prefix": 129}, "128"),
        ({"policy": "throttle"}, "reject"),
        ({"redis_url": "localhost:6379"}, "redis://"),
    ],
)
def test_wrong_settings_are_refused(pulls, cause):
    with pytest.raises(ValidationError, match=cause):
        Settings.model_validate({"pulls": pulls})
