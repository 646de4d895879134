from pathlib import Path

import pytest

from hold.base.errors import SetupError
from hold.settings.quota import QuotaSettings
from hold.settings.tiers import Tier, TierTable, load_tiers
from tests.support.needs import ROOT

GB = 1024**3


def from_file(text, **settings):
    Path("quotas.yaml").write_text(text)
    return load_tiers(QuotaSettings(file="quotas.yaml", **settings))


def test_the_shipped_file_is_found_in_the_working_directory(load):
    assert load_tiers(load().quota) == TierTable()
    Path("quotas.yaml").write_bytes((ROOT / "quotas.yaml").read_bytes())
    table = load_tiers(load().quota)
    assert table.tiers == (Tier("deckhand", 5 * GB), Tier("bosun", 50 * GB), Tier("quartermaster", 100 * GB))
    assert (table.default, table.default_limit, table.warnings) == (table.get("deckhand"), None, [])
    assert table.get("stowaway") is None


@pytest.mark.parametrize(
    "tiers",
    [
        "{no: {quota: 5 gb}, 010: {quota: 0}, a: {quota: unlimited}}",
        "{no: 5 gb, 010: 0, a: unlimited}",
        "[{name: no, quota: 5 gb}, {name: 010, quota: 0}, {name: a, quota: unlimited}]",
    ],
)
def test_every_form_gives_the_same_table(load, tiers):
    content = f"{{tiers: {tiers}, defaults: {{new_crew_tier: no}}}}"
    expected = TierTable((Tier("no", 5 * GB), Tier("010", 0), Tier("a", None)), Tier("no", 5 * GB))
    assert from_file(content) == expected
    assert load_tiers(load(f"quota: {content}").quota) == expected
    assert load_tiers(load(HOLD_QUOTA_TIERS=tiers, HOLD_QUOTA_DEFAULTS_NEW_CREW_TIER="no").quota) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tiers: {a: {}}", "tiers.a.quota: is required"),
        ("tiers: {a: }", "tiers.a.quota: the limit is empty"),
        ("tiers: {a: {quota: }}", "tiers.a.quota: is required"),
        ("tiers: {a: {quota: ''}}", "tiers.a.quota: is required"),
        ("tiers: {a: {qouta: 5GB}}", "did you mean tiers.a.quota?"),
        ("tiers: {a: {quota: unlimted}}", "'unlimted' is not a size"),
        ("tiers:\n- {name: a, quota: 1}\n- {name: b, quota: -1}", "line 3: tiers.b.quota: '-1' is negative"),
        ("tiers: {a: 1GB, a: 2GB}", "tiers.a: set twice"),
        ("tiers: {a: 1GB, A: 2GB}", "differ only in case"),
        ("tiers: [{name: a, quota: 1}, {name: a, quota: 2}]", "'a' is listed twice"),
        ("tiers: [{quota: 1}]", "entry 1 has no name"),
        ("tiers: {a: 1GB}\ndefaults: {new_crew_tier: b}", "'b' is not a tier (the tiers are a)"),
        ("tiers: {a: 1GB}\ndefaults: {new_crew_teir: a}", "did you mean defaults.new_crew_tier?"),
        ("tiers: {a: 1GB}\ndefault: {new_crew_tier: a}", "did you mean defaults?"),
        ("", "tiers: is required"),
        ("teirs: {a: 1GB}", "did you mean tiers?"),
    ],
)
def test_a_mistake_never_becomes_no_limit(text, cause):
    with pytest.raises(SetupError, match=r"^quotas\.yaml") as caught:
        from_file(text)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ("{keep_last: 1, keep_tgs: [v*]}", "did you mean tiers.a.retention.keep_tags?"),
        ("{keep_last: 1, keep_tags: }", "keep_tags: is empty"),
        ("{include_appview: true}", "give at least one of"),
        ("{keep_last: 0}", "keep_last"),
        ("{keep_within: 30}", "without a unit"),
        ("{keep_tags: ['^v.*']}", "is not a glob"),
    ],
)
def test_a_mistake_in_a_retention_policy_never_removes_more(rules, cause):
    with pytest.raises(SetupError) as caught:
        from_file(f"tiers: {{a: {{quota: 1GB, retention: {rules}}}}}")
    assert cause in str(caught.value)


@pytest.mark.parametrize(("text", "limit"), [("2GB", 2 * GB), (0, 0), ("a", GB), ("unlimited", None)])
def test_default_limit(text, limit):
    table = from_file("tiers: {a: 1GB}", default_limit=text)
    assert (table.default_limit, table.warnings) == (limit, [])


def test_a_tier_called_unlimited_keeps_its_quota():
    assert from_file("tiers: {unlimited: 1GB}", default_limit="unlimited").default_limit == GB


def test_tiers_without_a_default_warn():
    assert "crew with no tier are unlimited" in from_file("tiers: {a: 1GB}").warnings[0]


def test_loading_again_reads_the_file_again(load):
    from_file("tiers: {a: 1GB}")
    quota = load(QUOTA_DEFAULT_LIMIT="a").quota
    Path("quotas.yaml").write_text("tiers: {a: 2GB}")
    assert load_tiers(quota).default_limit == 2 * GB
    Path("quotas.yaml").write_text("tiers: {b: 2GB}")
    with pytest.raises(SetupError, match=r"quota\.default_limit: .*the tiers are b"):
        load_tiers(quota)


def test_a_dangling_link_is_an_error(load):
    Path("quotas.yaml").symlink_to("gone.yaml")
    with pytest.raises(SetupError, match="cannot read"):
        load_tiers(load().quota)


def test_inline_tiers_beat_the_default_file_but_not_a_named_one(load, refusal):
    from_file("tiers: {a: 1GB}")
    assert "quotas.yaml is ignored" in load("quota: {tiers: {b: 1GB}}").warnings[0]
    assert "both set" in refusal("quota: {tiers: {b: 1GB}}", HOLD_QUOTA_FILE="quotas.yaml")


def test_a_variable_changes_one_inline_tier(load):
    text = "quota: {tiers: [{name: First-Mate, quota: 1GB}, {name: b, quota: 2GB}]}"
    table = load_tiers(load(text, HOLD_QUOTA_TIERS_FIRST_MATE_QUOTA="3GB").quota)
    assert table.tiers == (Tier("First-Mate", 3 * GB), Tier("b", 2 * GB))
