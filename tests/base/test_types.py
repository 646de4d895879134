"""DIDs, digests, instants, durations and sizes are plain values at run time, and mypy tells them apart."""

import re
import subprocess
import sys

import pytest

from hold.base.did import Did, parse_did
from hold.base.digest import digest_of
from hold.base.errors import BadRequest
from hold.base.quantities import Duration, Instant, Size
from tests.support.needs import ROOT

PROGRAM = """
from hold.base.did import Did, is_did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Duration, Instant, Size

def use(now: Instant, wait: Duration, size: Size, user: Did, digest: Digest, text: str) -> None:
    now = now + 2 * wait - wait
    wait = now - now
    size = sum([size, size * 2], NO_BYTES) - size
    if is_did(text) and size > 0 and now < now + wait:
        user = text
    now + now  # wrong
    now + size  # wrong
    wait - now  # wrong
    size + wait  # wrong
    now < wait  # wrong
    now = wait  # wrong
    wait = 5  # wrong
    user = digest  # wrong
    user = text  # wrong
    digest = text  # wrong
"""


def test_mypy_refuses_to_mix_them(tmp_path):
    pytest.importorskip("mypy", reason="needs the mypy package")
    # It gets a process of its own, because it changes the interpreter's recursion limit.
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file=",
        f"--cache-dir={tmp_path}",
        "--command",
        PROGRAM,
    ]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    refused = {int(number) for number in re.findall(r"^<string>:(\d+): error", report, re.MULTILINE)}
    assert refused == {
        number for number, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")
    }


def test_they_are_plain_values_at_run_time():
    assert {type(kind(1)) for kind in (Instant, Duration, Size)} == {int}
    assert {type(Did("did:web:hold.test")), type(digest_of(b""))} == {str}


@pytest.mark.parametrize(
    "text", ["", "alice.example.com", "did:plc:", "did:plc:abc\n", "did:web:" + "a" * 2048]
)
def test_text_that_is_no_did_is_refused(text):
    with pytest.raises(BadRequest, match="is not a DID"):
        parse_did(text)
