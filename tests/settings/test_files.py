import random

import pytest

from hold.base.errors import SetupError
from tests.support.needs import ROOT

TEXT = "# Café\nserver:\n  public: True\n  region: Zürich\ngc:\n  interval: 1h30m\n  keep_reports: 010\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("\ufeff" + TEXT).encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", " \t\n"),
        TEXT.replace(" ", "\u00a0"),
        TEXT.replace(": ", ":\t"),
        f"---\n{TEXT}---\n",
        "# Café\n".encode("cp1252") + TEXT.encode(),
    ],
    ids=range(14),
)
def test_a_file_loads_however_it_was_saved(load, content):
    settings = load(content)
    assert (settings.server.public, settings.server.region) == (True, "Zürich")
    assert (settings.gc.interval, settings.gc.keep_reports, settings.warnings) == (5_400_000, 10, [])


@pytest.mark.parametrize("word", ["no", "off", "010", "1:30", "2026-01-01", "1e3"])
def test_text_stays_text(load, word):
    assert load(f"server: {{region: {word}}}").server.region == word


def test_anchors_and_merges(load):
    settings = load("quota: &base {enabled: no}\ngc: {<<: *base, grace: &day 1d, interval: *day}")
    assert (settings.gc.enabled, settings.gc.interval) == (False, 86_400_000)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))
REFUSED = {
    "line 3: gc.grace: set twice, first on line 2": "gc:\n  grace: 1h\n  grace: 2h",
    "line 2: indented with a tab": "gc:\n\tgrace: 1h",
    "line 4: server.region: the text is not valid UTF-8": TEXT.encode("cp1252"),
    "not valid utf-16-le": TEXT.encode("utf-16")[:-1],
    "curly quotes": "data_dir: \u201cdata\u201d",
    "line 2: not valid YAML": "gc: {}\n  grace: 1h",
    "line 1: found a control character": "a: \x01",
    "data_dir: the path holds a control character": r'data_dir: "C:\temp"',
    "expected `key: value` lines": "HOLD_PUBLIC=true",
    "gc: expected a map": "gc: off",
    "several YAML documents": "a: 1\n---\nb: 2",
    "tags are not supported": "data_dir: !!python/name:os.sep",
    "once aliases are expanded": BOMB,
    "line 1: nested more than": "a: &a [*a]",
    "nested more than 20 levels": "a: " + "[" * 600,
    "larger than 256.0 KB": "#" * 300_000,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_wrong_file_is_refused_by_name(refusal, cause):
    message = refusal(REFUSED[cause])
    assert message.startswith("config.yaml")
    assert cause in message


def test_a_damaged_file_loads_or_is_refused_by_name(load):
    rng = random.Random(3)
    lines = (ROOT / "config.example.yaml").read_text().splitlines()
    original = "\n".join(line for line in lines if line and not line.strip().startswith("#"))
    pieces = [*"[]{}:,-&*!|>'\"%?\n\0 ", "<<: ", "[a]", "{a: b}", '"\\U99999999"', '"\\ud800"', "\n  tiers: "]
    refused = 0
    for _ in range(200):
        text = original
        for _ in range(rng.randint(1, 2)):
            at = rng.choice([index + 2 for index in range(len(text)) if text[index] == ":"])
            text = text[:at] + rng.choice(pieces) + text[at + rng.randrange(5) :]
        try:
            load(text)
        except SetupError as error:
            refused += 1
            assert str(error).startswith("config.yaml")
    assert 0 < refused < 200
