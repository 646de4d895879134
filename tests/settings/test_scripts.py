"""The scripts' own logic, in a copy of the checkout. The .venv is real; pip is a recorder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.needs import ROOT

PIP = """
import os, pathlib, sys
with open("installs", "a") as log:
    print(sys.argv[-1], file=log)
sys.exit(int(os.environ.get("PIP_STATUS", 0)))
"""


@pytest.fixture
def checkout(tmp_path):
    root = tmp_path / "a checkout"
    shutil.copytree(ROOT / "scripts", root / "scripts")
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, root)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", root / ".venv"], check=True)
    (packages,) = root.glob(".venv/lib/*/site-packages")
    (packages / "pip").mkdir()
    (packages / "pip/__main__.py").write_text(PIP)
    (packages / "pytest.py").write_text("import sys; print(*sys.argv[1:])")
    (root / ".venv/bin/hold").write_text('#!/bin/sh\npwd\nprintf "%s\\n" "$@"\n')
    (root / ".venv/bin/hold").chmod(0o755)
    return root


def run(*command, **env):
    env = {"PATH": os.environ["PATH"], "PYTHON": sys.executable} | env
    return subprocess.run(command, env=env, capture_output=True, text=True)


def test_hold_keeps_the_directory_the_arguments_and_stdout(checkout):
    Path("link").symlink_to("a checkout/scripts/hold")
    assert run("./link", "two words", "*").stdout.splitlines() == [os.getcwd(), "two words", "*"]


def test_installing_happens_only_when_something_changed(checkout):
    hold, test = checkout / "scripts/hold", checkout / "scripts/test"
    assert run(hold, PIP_STATUS="1").returncode == 1
    for script in (hold, hold, test, hold):
        assert run(script).returncode == 0
    assert run(test, "-k", "name").stdout == "-n 3 -rs -k name\n"
    (checkout / "constraints.txt").write_text("changed")
    run(hold)
    assert (checkout / "installs").read_text().split() == [".", ".", ".[test]", "."]


def test_a_missing_python_is_named(checkout):
    result = run(checkout / "scripts/hold", PYTHON="false")
    assert result.returncode == 1
    assert "needs Python 3.11 or newer" in result.stderr
