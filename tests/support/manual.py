"""Reads recipes out of the manual, so that tests run what operators are told to run."""

import re

from tests.support.needs import ROOT


def recipes(page, heading, language):
    """The code blocks in one language that stand directly under a heading."""
    parts = re.findall(r"(?ms)^```(\w*)\n(.*?)^```|^#+ (.*?)$", (ROOT / "docs" / page).read_text())
    found, current = [], None
    for block_language, block, title in parts:
        current = title or current
        if current == heading and block_language == language:
            found.append(block)
    assert found, f"{page} has no {language} under {heading!r}"
    return found


def changed(text, changes):
    for old, new in changes.items():
        assert old in text, f"it no longer has {old!r}:\n{text}"
        text = text.replace(old, new)
    return text
