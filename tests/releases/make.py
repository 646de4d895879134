"""Makes a release's test data with that release's own code, whatever the checkout holds.

python -m tests.releases.make v1 [DESTINATION]
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.programs import environment

RELEASES = Path(__file__).resolve().parent


def export(commit, folder):
    archive = subprocess.run(
        ["git", "archive", commit], cwd=RELEASES.parents[1], stdout=subprocess.PIPE, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def use_todays_postgres(source):
    """The first release's tests took their server from a package that is no longer installed."""
    (source / ".tools").symlink_to(RELEASES.parents[1] / ".tools")
    for module in ("postgres.py", "postgres_programs.py", "programs.py"):
        shutil.copy(RELEASES.parent / "support" / module, source / "tests" / "support")


def make(name, destination):
    with tempfile.TemporaryDirectory() as temporary:
        source, made = Path(temporary, "source"), Path(temporary, "made")
        source.mkdir()
        made.mkdir()
        export((RELEASES / name / "commit").read_text().strip(), source)
        shutil.copytree(RELEASES, source / "tests" / "releases", dirs_exist_ok=True)
        use_todays_postgres(source)
        # With -m the working directory comes first on the path, ahead of an installed hold.
        command = [sys.executable, "-m", f"tests.releases.{name}.recipe", made]
        libraries = {"LD_LIBRARY_PATH": environment(temporary)["LD_LIBRARY_PATH"]}  # for an unpacked pg_dump
        subprocess.run(command, cwd=source, env=os.environ | libraries, check=True)
        shutil.copytree(made, destination, dirs_exist_ok=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", help="a folder of tests/releases, such as v1")
    parser.add_argument("destination", type=Path, nargs="?", help="by default, that folder")
    arguments = parser.parse_args()
    destination = arguments.destination or RELEASES / arguments.release
    if (destination / "sqlite").exists():
        parser.error(f"{destination} already has data, which is never replaced: name another destination")
    make(arguments.release, destination)


if __name__ == "__main__":
    main()
