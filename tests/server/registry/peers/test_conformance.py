"""The OCI's own conformance suite, with its default settings."""

import pytest

from tests.server.registry.peers.accounts import Account
from tests.support.conformance import run_conformance

PASSES_OF_DISTRIBUTION = 738  # release 3.1.1


@pytest.mark.parametrize(
    ("engine", "storage", "pass_through"),
    [("sqlite", "disk", False), ("postgres", "s3", False), ("sqlite", "s3", True)],
    indirect=["engine", "storage"],
    ids=["disk", "s3-redirects-postgres", "s3-pass-through"],
)
async def test_the_suite_finds_no_fault(start_process, engine, storage, pass_through, tmp_path):
    hold = await start_process(storage={"pass_through": pass_through})
    account = await Account.named(hold, "conformance", access="delete")

    verdict = await run_conformance(tmp_path / "suite", account.host, account.token)

    assert verdict.faults == {}
    assert (verdict.status, verdict.counts["failures"], verdict.counts["errors"]) == (0, 0, 0)
    assert verdict.counts["passes"] > PASSES_OF_DISTRIBUTION
