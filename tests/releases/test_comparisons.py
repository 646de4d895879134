"""The comparisons let additions pass and nothing else. While no promise is broken, only these tests show it."""

import pytest

from tests.releases.answers import differences
from tests.releases.surface import broken_promises

ANSWER = {"used": 1, "crew": [{"role": "member"}]}
SURFACE = {"command hold rm", "command hold rm --yes", "command hold rm requires argument 1"}


@pytest.mark.parametrize(
    ("today", "expected"),
    [
        ({"used": 1, "crew": [{"role": "member", "new": 1}], "new": 1}, []),
        (ANSWER | {"used": 2}, ["answer.used was 1, and is 2"]),
        (ANSWER | {"used": True}, ["answer.used was 1, and is True"]),
        (ANSWER | {"crew": [{}]}, ["answer.crew[0].role is gone"]),
        (ANSWER | {"crew": []}, ["answer.crew had 1 items, and has 0"]),
    ],
)
def test_an_answer_may_only_gain_fields(today, expected):
    assert list(differences(ANSWER, today, "answer")) == expected


@pytest.mark.parametrize(
    ("today", "expected"),
    [
        (SURFACE | {"command hold rm --all", "command hold mv", "command hold mv requires argument 1"}, []),
        (SURFACE - {"command hold rm requires argument 1"}, []),
        (SURFACE - {"command hold rm --yes"}, ["gone: command hold rm --yes"]),
        (SURFACE | {"command hold rm requires --yes"}, ["new demand: command hold rm requires --yes"]),
    ],
)
def test_the_surface_may_only_offer_more_or_ask_less(today, expected):
    assert broken_promises(SURFACE, today) == expected
