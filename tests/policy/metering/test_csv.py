import csv
import io

import pytest

from hold.policy.metering.export import report_csv


def cell_for(name):
    row = {"userDid": "did:key:z", "repository": name, "byteHours": 1, "egressBytes": 2}
    _, (_, cell, *figures) = csv.reader(io.StringIO(report_csv({"repositories": [row]}), newline=""))
    assert figures == ["1", "2"]
    return cell


@pytest.mark.parametrize(
    "name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1", "\n=1", " =1", "\uff1d1", "\ufeff=1"], ids=ascii
)
def test_no_cell_starts_a_formula(name):
    assert cell_for(name) == f"'{name}"


@pytest.mark.parametrize("name", ["team/app", "", 'a",=1,"b', "a\n=1", "café"], ids=ascii)
def test_other_text_stays_one_unchanged_cell(name):
    assert cell_for(name) == name
