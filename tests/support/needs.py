"""What a test needs beyond Python. A missing part skips the test by name; in CI a skip fails the run."""

import itertools
import os
import random
import shutil
import socket
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
VECTORS = ROOT.parent / "shared" / "vectors"
_PORTS_EACH = 500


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


def _own_ports():
    """Each pytest worker has its own, below those of the S3 server and those that the kernel hands out."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    first = 7000 + worker % 6 * _PORTS_EACH
    # Shuffled, so that two test runs on one machine do not go in step.
    return itertools.cycle(random.Random().sample(range(first, first + _PORTS_EACH), _PORTS_EACH))


_PORTS = _own_ports()


def free_port():
    """A port that stays free until the caller listens on it. One that the kernel chose could be chosen again."""
    for port in itertools.islice(_PORTS, _PORTS_EACH):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise RuntimeError("all of this worker's ports are in use")
