"""Whatever users, their PDSes and the clock do, the hold matches the model. HOLD_TEST_MINUTES is the long form."""

import os
import time
from collections import Counter
from itertools import count

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from hold.backends.db import sqlite
from hold.policy.quota import bounds, budget
from tests.images.lifetimes.model import ROOM_FOR_CONFIGS
from tests.images.lifetimes.registry_machine import RegistryLifetimes

MINUTES = float(os.environ.get("HOLD_TEST_MINUTES", 0))
FIRST_SEED = int(os.environ.get("HOLD_TEST_SEED", 0))
MUST_HAPPEN = (
    *("absent", "over-limit", "crowded", "suspect", "restored", "collected"),
    *("pushed to /v2/", "mounted", "manifest deleted", "tag deleted", "blob deleted", "blob in use"),
)


@pytest.fixture(autouse=True)
def _small_room_for_configs(monkeypatch):
    for module in (bounds, budget):
        monkeypatch.setattr(module, "ROOM_FOR_CONFIGS", ROOM_FOR_CONFIGS)


def run(engine, number, seen, examples):
    """A failure is not shrunk, as each try starts a hold. Hypothesis prints its steps all the same."""

    @seed(number)
    def machine():
        seen["examples"] += 1
        return RegistryLifetimes(engine, seen)

    options = settings(
        max_examples=examples,
        stateful_step_count=60,
        phases=[Phase.generate],
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(machine, settings=options)


def test_the_hold_matches_the_model(engine):
    """It goes on to further seeds until the steps have reached everything that the rules are for."""
    seen, ends_at = Counter(), time.monotonic() + 60 * MINUTES
    for number in count(FIRST_SEED):
        print(f"seed {number}")
        run(engine, number, seen, examples=5)
        unreached = [name for name in MUST_HAPPEN if not seen[name]]
        assert not unreached or number < FIRST_SEED + 20, "the steps reach too little"
        if not unreached and time.monotonic() >= ends_at:
            break
    print(dict(seen))


@pytest.mark.parametrize("reason", ["trash", "owner-not-reconciled"])
def test_it_fails_when_the_keep_rule_loses_a_reason(monkeypatch, reason):
    translate = sqlite._translate
    monkeypatch.setattr(
        sqlite, "_translate", lambda query: translate(query.replace(f"THEN '{reason}'", "THEN NULL"))
    )
    with pytest.raises(AssertionError, match="is not whole"):
        run(None, 0, Counter(), examples=100)
