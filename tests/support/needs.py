"""What a test needs beyond Python. A missing part skips the test by name; in CI a skip fails the run."""

import shutil
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
VECTORS = ROOT.parent / "shared" / "vectors"


def vectors(relative):
    path = VECTORS / relative
    if not path.exists():
        pytest.skip("needs the public test vectors in ../shared/vectors", allow_module_level=True)
    return path


def program(name):
    path = shutil.which(name)
    if path is None:
        pytest.skip(f"needs {name} on PATH")
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
