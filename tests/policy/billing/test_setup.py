import re
import sys

import pytest
from structlog.testing import capture_logs

from hold.base.errors import SetupError
from hold.policy.billing.money import format_money
from hold.policy.billing.stripe_inbox import EVENT_TYPES
from hold.settings import load_settings
from tests.policy.billing.helpers import limit
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.needs import ROOT
from tests.support.quota import MIB
from tests.support.stripe import manual_settings

MANUAL = (ROOT / "docs" / "billing.md").read_text()


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(text):
        (tmp_path / "config.yaml").write_text(text)
        return load_settings(env={"HOLD_CONFIG": str(tmp_path / "config.yaml")})

    monkeypatch.chdir(tmp_path)
    return load


@on_sqlite
async def test_billing_is_off_unless_configured(start_hold, monkeypatch):
    monkeypatch.setitem(sys.modules, "stripe", None)
    hold = await start_hold()
    assert hold.app.limit_reader.grant_sources == []
    assert (await hold.anonymous.refused("getBillingCatalog")).kind == (400, "BillingDisabled")
    for _ in range(2):
        async with hold.http.post(f"{hold.url}/billing/stripe/webhook") as response:
            assert response.status == 404
        await hold.restart(**manual_settings())


@on_sqlite
async def test_a_missing_sdk_or_tier_stops_the_start(start_hold, stripe, monkeypatch):
    monkeypatch.setitem(sys.modules, "stripe", None)
    with pytest.raises(SetupError, match="`stripe` extra"):
        await start_hold(**stripe.settings())
    with pytest.raises(SetupError, match=r"billing\.packages\.pro\.tier: 'gold' is not a tier"):
        await start_hold(**manual_settings(packages={"pro": {"tier": "gold"}}))


@on_sqlite
async def test_a_tier_that_a_package_grants_cannot_be_reloaded_away(start_hold, tmp_path):
    file = tmp_path / "tiers.yaml"
    file.write_text("tiers: {free: 1MB, large: 1GB}")
    hold = await start_hold(quota={"file": str(file)}, billing=manual_settings()["billing"])
    file.write_text("tiers: {free: 1MB}")
    assert (await hold.operator.refused("reloadQuotas")).error == "TierInUse"


async def test_a_package_that_is_no_longer_defined_gives_nothing_and_is_warned_of(manual):
    user = await manual.member()
    await manual.operator.call("grantPackage", userDid=user.did, package="pro")
    manual.config["billing"] = {"packages": {"other": {"tier": "large"}}}
    with capture_logs() as logs:
        await manual.restart()
        await eventually(
            lambda: [each for each in logs if (each.get("name"), each.get("users")) == ("pro", 1)]
        )
    assert await limit(user) == MIB


@pytest.mark.parametrize(
    ("billing", "cause"),
    [
        ("{stripe_secret_key: sk_test_1}", "set both"),
        ("{stripe_secret_key: pk_test_1, stripe_webhook_secret: whsec_1}", "publishable"),
        ("{currency: dollars}", "three-letter"),
        ("{extra_storage: {price: 0.10}}", "minor units"),
        ("{extra_storage: {price: 5.00}}", "minor units"),
        ("{extra_storage: {price: 10, min_quantity: 9, max_quantity: 8}}", "above max_quantity"),
        ("{packages: {pro: {price: 500}}}", "needs a tier or overrides"),
        ("{packages: {a/b: {tier: large}}}", "letters, digits"),
        ("{products: {boost: {kind: storage_boost, price: 1, storage: 1GB}}}", "days is needed"),
        ("{products: {check: {kind: integrity_check, price: 1, pulls: 5}}}", "for no other"),
    ],
)
def test_a_wrong_setting_is_refused_by_name(load, billing, cause):
    with pytest.raises(SetupError, match=f"billing.*{cause}"):
        load(f"billing: {billing}")


def test_the_manuals_example_loads_and_it_lists_every_event(load):
    settings = load(re.search(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)[1])
    extra = settings.billing.extra_storage
    assert (settings.warnings, extra.price, extra.unit) == ([], 10, 1024**3)
    assert [kind for kind in EVENT_TYPES if kind not in MANUAL] == []


def test_money_has_its_currencys_decimals():
    shown = [format_money(123405, currency) for currency in ("usd", "jpy", "kwd")]
    assert shown == ["1,234.05 USD", "123,405 JPY", "123.405 KWD"]
