"""A handler gets the services that it names, and a wrong name stops the start."""

import pytest

from hold.server.services import Services


class Store: ...


class Disk(Store): ...


class Billing: ...


def test_a_handler_gets_each_service_by_its_annotation():
    def handler(request, store: Store, billing: Billing | None):
        return request, store, billing

    disk, billing = Disk(), Billing()
    assert Services([billing, disk]).bind(handler)("request") == ("request", disk, billing)
    assert Services([None, disk]).bind(handler)("request") == ("request", disk, None)


@pytest.mark.parametrize(("services", "count"), [([Billing()], 0), ([Disk(), Store()], 2)])
def test_a_missing_or_ambiguous_service_is_refused_before_any_request(services, count):
    def handler(request, store: Store): ...

    with pytest.raises(TypeError, match=rf"asks for .*Store.* has {count} of those"):
        Services(services).bind(handler)
