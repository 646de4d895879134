"""Runs the OCI conformance suite, which scripts/install-conformance builds."""

from collections import Counter
from dataclasses import dataclass
from xml.etree import ElementTree

from tests.support.programs import Program


@dataclass(frozen=True)
class Verdict:
    """`counts` has the number of tests by status. `faults` has the reason for each that went wrong."""

    status: int
    counts: Counter
    faults: dict


async def run_conformance(home, host, password):
    """With the suite's default settings, which push to conformance/repo1 and conformance/repo2."""
    settings = {"OCI_REGISTRY": host, "OCI_TLS": "disabled", "OCI_USERNAME": "me", "OCI_PASSWORD": password}
    finished = await Program("oci-conformance", home, **settings).run()
    report = home / "results/junit.xml"
    assert report.exists(), finished.stderr  # the suite exits with 0 when it cannot start

    suite = ElementTree.parse(report).getroot()
    counts = Counter(
        {name: int(suite.get(name, 0)) for name in ("failures", "errors", "skipped", "disabled")}
    )
    counts["passes"] = int(suite.get("tests")) - counts.total()
    wrong = (case for case in suite.iter("testcase") if case.get("status") in ("failure", "error"))
    return Verdict(finished.status, counts, {case.get("name"): case.findtext("system-out") for case in wrong})
