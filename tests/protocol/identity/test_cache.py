from hold.protocol.identity.cache import ExpiringCache


def test_the_least_recently_used_entry_goes_first_and_the_rest_on_time():
    cache = ExpiringCache(2)
    cache.put("a", 1, expires_at=10)
    cache.put("b", 2, expires_at=10)
    cache.get("a", 0)
    cache.put("c", 3, expires_at=11)
    assert [cache.get(name, 9) for name in "abc"] == [1, None, 3]
    assert [cache.get(name, 10) for name in "abc"] == [None, None, 3]
