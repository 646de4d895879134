"""Logging is global to a process, so each case runs in one of its own."""

import json
import os
import subprocess
import sys

import pytest

from hold.base.logs import redact

LEAKS = """
token = "eyJhbGciOiJFUzI1NiJ9." + "eyJhIjoxfQ.SEC" + "RET"
url = "https://s3.test/blob?X-Amz-Credential=SEC" + "RET&X-Amz-Signature=SEC" + "RET"
database = "postgresql://hold:SEC" + "RET@db/hold"
log.info(f"got {token}", url=yarl.URL(url), nested={"urls": [database]}, secret_key="SEC" + "RET", size=5)
logging.getLogger("aiohttp.server").error("GET %s", url)
def fail():
    local = "SEC" + "RET"
    raise ValueError(f"{url} {database} {token}")
try:
    fail()
except ValueError:
    log.exception("ours")
    logging.getLogger("botocore").exception("theirs")
"""


def run(code, level="info", format="auto", stderr=subprocess.PIPE):
    prelude = (
        "import logging, structlog, yarl\nfrom hold.base.logs import configure_logging\n"
        f"log = structlog.get_logger()\nconfigure_logging({level!r}, {format!r})\n"
    )
    result = subprocess.run(
        [sys.executable, "-c", prelude + code], stdout=subprocess.PIPE, stderr=stderr, text=True, check=True
    )
    assert result.stdout == ""
    return result.stderr


def test_json_lines_keep_their_facts_and_lose_their_secrets():
    output = run(LEAKS)
    assert "SECRET" not in output
    ours, library, *failures = map(json.loads, output.splitlines())
    assert (ours["event"], ours["level"], ours["size"]) == ("got [redacted]", "info", 5)
    assert ours["nested"] == {"urls": ["postgresql://hold:[redacted]@db/hold"]}
    assert (library["logger"], library["event"]) == ("aiohttp.server", "GET https://s3.test/blob?[redacted]")
    assert ["in fail" in failure["exception"] for failure in failures] == [True, True]


def test_console_lines_lose_their_secrets():
    output = run(LEAKS, format="console")
    assert "SECRET" not in output
    assert output.count("ValueError: https://s3.test/blob?[redacted]") == 2


@pytest.mark.parametrize("format", ["json", "console"])
def test_a_value_cannot_forge_a_line_or_drive_the_terminal(format):
    code = r"""
text = "a\nforged\x1b[2J\x9b\r"
log.info(text, value=text, inner=[text], exc_info=ValueError(text))
logging.warning(text)
"""
    output = run(code, format=format)
    assert "forged" in output
    assert all(line.isprintable() and not line.startswith("forged") for line in output.split("\n"))


def test_a_level_that_is_off_touches_no_value():
    code = "class Bomb:\n  __str__ = __repr__ = None\nlog.info('a', v=Bomb())\nlogging.info('%s', Bomb())"
    assert run(code, level="warning") == ""


def test_debug_does_not_include_the_sdks_request_dumps():
    output = run("log.debug('ours'); logging.getLogger('botocore.auth').debug('theirs')", level="debug")
    assert json.loads(output)["event"] == "ours"


def test_a_terminal_gets_readable_lines():
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as reader, open(terminal, "wb") as writer:
        run("log.info('started', port=1)", stderr=writer)
        line = reader.read(4096)
    assert b"started" in line
    assert not line.startswith(b"{")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("PUT /blob/1?exp=1&sig=abc 200", "PUT /blob/1?[redacted] 200"),
        ("redis://:p@ss/word@cache:6379", "redis://:[redacted]@cache:6379"),
        ("Bearer 0123456789abcdefghij", "Bearer [redacted]"),
        ("{'password': 'two words'}", "{'password': '[redacted]'}"),
        ("host=db password=abc user=x", "host=db password=[redacted] user=x"),
        ("key sk_test_abc123", "key sk_test_[redacted]"),
        ("at://did:plc:abc/io.atcr.manifest/1 at http://localhost:8080? The token: expired", None),
    ],
)
def test_redact(text, expected):
    assert redact(text) == (expected or text)
