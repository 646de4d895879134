"""Finds Debian's PostgreSQL programs, and runs them as a user that the server accepts."""

import atexit
import os
import pwd
import shutil
import stat
import tempfile
from functools import cache
from pathlib import Path

import pytest

from tests.support.programs import UNPACKED, environment

_VERSIONS = "usr/lib/postgresql"


def unprivileged():
    """The options for `subprocess` that leave root, as which PostgreSQL and PgBouncer refuse to run."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def hand_over(*paths):
    """Gives files to the user that the server runs as."""
    if account := unprivileged():
        for path in paths:
            os.chown(path, account["user"], account["group"])


def postgres_environment(home):
    """With the programs on PATH. The server's may be unpacked while the client's are installed."""
    folders, unpacked = _program_folders()
    variables = environment(home)
    return variables | {
        "PATH": os.pathsep.join([*map(str, folders), variables["PATH"]]),
        "LD_LIBRARY_PATH": variables["LD_LIBRARY_PATH"].replace(str(UNPACKED), str(unpacked)),
    }


def postgres_servers():
    return [server for root in (UNPACKED, Path("/")) for server in root.glob(f"{_VERSIONS}/*/bin/initdb")]


@cache
def _program_folders():
    if not (servers := postgres_servers()):
        pytest.skip("needs Debian's postgresql package")
    newest = max(servers, key=lambda server: float(server.parents[1].name))
    is_closed = unprivileged() and (UNPACKED / _VERSIONS).exists() and not _open_to_all(UNPACKED)
    unpacked = _open_copy() if is_closed else UNPACKED
    return [root / _VERSIONS / newest.parents[1].name / "bin" for root in (unpacked, Path("/"))], unpacked


def _open_to_all(folder):
    real = folder.resolve()
    return all(path.stat().st_mode & stat.S_IXOTH for path in (real, *real.parents))


def _open_copy():
    """For a checkout in root's home. It is not under TMPDIR, where programs may not be allowed to run."""
    copy = Path(tempfile.mkdtemp(prefix="hold-postgres-programs-", dir="/var/tmp"))
    atexit.register(shutil.rmtree, copy)
    only_for_jit = shutil.ignore_patterns("bitcode", "libLLVM*", "libz3*")
    for pattern in (_VERSIONS, "usr/share/postgresql", "lib/*-linux-*", "usr/lib/*-linux-*"):
        for folder in UNPACKED.glob(pattern):
            shutil.copytree(folder, copy / folder.relative_to(UNPACKED), symlinks=True, ignore=only_for_jit)
    for folder, _, _ in os.walk(copy):
        os.chmod(folder, 0o755)
    return copy
