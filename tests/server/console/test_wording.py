import random

from hold.base.clock import DAY, HOUR, MINUTE, SECOND
from hold.base.units import MAX_SIZE, parse_duration, parse_size
from hold.policy.quota.history import Day
from hold.server.console.charts import plot
from hold.server.console.forms import editable_amount
from hold.server.console.wording import details, duration


def test_what_a_form_is_filled_with_reads_back_exactly_and_any_usage_fits_its_chart():
    rng = random.Random(7)
    for _ in range(500):
        size = min(rng.randrange(2000) << rng.randrange(52), MAX_SIZE)
        assert parse_size(editable_amount("storage", size)) == size
        assert size <= plot([[Day(0, 0), Day(DAY, size)]]).top <= max(2 * size, 1024)
        length = rng.randrange(2000) * rng.choice((1, SECOND, MINUTE, HOUR, DAY))
        assert parse_duration(duration(length)) == length
    assert (editable_amount("storage", 50 * 1024**3), duration(DAY)) == ("50 GB", "1 day")


def test_audit_details_are_in_their_own_units():
    assert details({"resource": "manifests", "limit": 2048})[1] == ("limit", "2,048")
    tiers = [{"name": "a", "quota": 2048, "mode": None}]
    assert details({"dryRun": True, "limit": 2048, "tiers": tiers, "expiresAt": "2030-01-31T12:00:00Z"}) == [
        ("dry run", "yes"),
        ("limit", "2.0 KB"),
        ("tiers", "(name a, quota 2.0 KB)"),
        ("expires at", "2030-01-31 12:00 UTC"),
    ]
