import pytest

from hold.policy.quota.budget import Budget
from hold.policy.quota.policy import Entitlement, Grant, Override, resolve
from hold.settings.tiers import Tier, TierTable

SMALL = Tier("small", 100, limits={"repositories": 2, "manifests": None})
LARGE = Tier("large", 500, mode="soft", limits={"repositories": 1}, unlimited_pulls=True)
TABLE = TierTable((SMALL, LARGE), SMALL, 7, {"repositories": 9, "manifests": 30, "blob_size": 40})


def limit(resource="storage", repository="", table=TABLE, **facts):
    return resolve(Entitlement(table, "hard", **facts), resource, repository)


def storage(rule, value):
    return Override("storage", rule, value)


@pytest.mark.parametrize(
    ("facts", "value", "tier"),
    [
        ({"is_captain": True, "member_tier": "small", "overrides": [storage("set", 1)]}, None, None),
        ({"member_tier": "large"}, 500, "large"),
        ({}, 100, "small"),
        ({"member_tier": "gone"}, 100, "small"),
        ({"table": TierTable((SMALL,), None, 7), "member_tier": "gone"}, 7, None),
        ({"table": TierTable()}, None, None),
        ({"enabled": False, "member_tier": "large"}, None, "large"),
    ],
)
def test_base_limit(facts, value, tier):
    assert (limit(**facts).value, limit(**facts).tier) == (value, tier)


def test_a_tier_changes_only_the_resources_that_it_names():
    names = ("repositories", "manifests", "blob_size", "downloads")
    assert [limit(name).value for name in names] == [2, None, 40, None]


@pytest.mark.parametrize(
    ("overrides", "value"),
    [
        ([("max", 99)], 100),
        ([("max", 101)], 101),
        ([("min", 101)], 100),
        ([("min", 0)], 0),
        ([("set", 5)], 5),
        ([("max", None)], None),
        ([("min", None)], 100),
        ([("set", None), ("min", 300)], 300),
        ([("max", 900), ("min", 300)], 300),
        ([("min", 300), ("max", 900)], 900),
    ],
)
def test_overrides_apply_oldest_first(overrides, value):
    assert limit(overrides=[storage(*each) for each in overrides]).value == value


def test_a_repository_override_comes_after_the_users_and_touches_no_other_repository():
    overrides = [Override("blob_size", "set", 1, "app"), Override("blob_size", "set", 2)]
    assert [limit("blob_size", name, overrides=overrides).value for name in ("app", "other")] == [1, 2]


def test_a_granted_tier_never_lowers_anything():
    upgraded = {"grants": [Grant("package", "large")]}
    assert limit(**upgraded)[:3] == (500, "soft", "large")
    assert limit("repositories", **upgraded).value == 2
    assert limit(member_tier="large", grants=[Grant("package", "small")])[:3] == (500, "soft", "large")
    assert Entitlement(TABLE, "hard", **upgraded).unlimited_pulls
    assert not Entitlement(TABLE, "hard").unlimited_pulls


@pytest.mark.parametrize(("own", "granted"), [("soft", None), ("disabled", "soft"), ("soft", "hard")])
def test_a_granted_tier_never_makes_the_mode_stricter(own, granted):
    table = TierTable((Tier("own", 100, own), Tier("bought", 500, granted)))
    assert limit(table=table, member_tier="own", grants=[Grant("package", "bought")]).mode == own


def test_every_step_is_shown_in_order():
    grants = [Grant("boost", extra={"storage": 5}), Grant("plan", "large", [storage("max", 600)])]
    resolved = limit(grants=grants, overrides=[Override("storage", "min", 550, reason="abuse")])
    assert resolved.steps == [
        ("the default tier, small", 100),
        ("plan: tier large, if that is higher", 500),
        ("plan, rule max", 600),
        ("override, rule min (abuse)", 550),
        ("boost: added", 555),
    ]


@pytest.mark.parametrize(
    ("used", "now", "state"),
    [
        (79, 0, "ok"),
        (80, 0, "warning"),
        (100, 0, "warning"),
        (101, 9, "grace"),
        (120, 9, "grace"),
        (121, 9, "exceeded"),
        (101, 10, "exceeded"),
    ],
)
def test_states_at_their_boundaries(used, now, state):
    ends_at = 10 if used > 100 else None
    assert (
        Budget("storage", 100, "hard", used, grace_percent=20, grace_ends_at=ends_at).state(now, 80) == state
    )
