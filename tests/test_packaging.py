"""An installed hold runs away from its source. Dependencies come from this environment, not the network."""

import asyncio
import json
import os
import shutil
import subprocess
import sys

import pytest

from hold.protocol.lexicon import Lexicons
from tests.support.harness import loopback_config
from tests.support.needs import ROOT, program
from tests.support.process import HoldProcess

pytest.importorskip("hatchling")

OFFLINE = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir")
WHERE = "import hold, hold.protocol.lexicon as l; print(hold.__file__, *l.Lexicons.bundled().ids)"


def run(*command, **options):
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def pip(command, *arguments):
    run(sys.executable, "-m", "pip", "--disable-pip-version-check", command, *OFFLINE, *arguments)


def as_wheel(source):
    pip("wheel", "--wheel-dir", source.parent, source)
    return next(source.parent.glob("*.whl"))


def as_git_url(source):
    git = (program("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@hold.test")
    for arguments in (("init",), ("add", "."), ("commit", "--message=source")):
        run(*git, *arguments, env={"GIT_CONFIG_NOSYSTEM": "1"})
    return f"git+{source.as_uri()}"


class InstalledHold(HoldProcess):
    """Runs the `hold` script of the installation in `site`."""

    async def _spawn(self, *arguments, **streams):
        (self.folder / "config.yaml").write_text(json.dumps(self.config))
        command = (self.site / "bin" / "hold", *arguments)
        environment = {"PATH": os.environ["PATH"], "PYTHONPATH": str(self.site)}
        return await asyncio.create_subprocess_exec(*command, cwd=self.folder, env=environment, **streams)


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
async def test_an_installed_hold_serves_a_push_with_its_own_lexicons(package, tmp_path, directory):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("hold", "lexicons"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    pip("install", "--no-compile", "--target", site, package(source))
    shutil.rmtree(source)

    location, *ids = run(sys.executable, "-c", WHERE, cwd=tmp_path, env={"PYTHONPATH": str(site)}).split()
    assert (location, set(ids)) == (str(site / "hold" / "__init__.py"), Lexicons.bundled().ids)
    hold = InstalledHold(loopback_config(tmp_path / "data", directory.url), directory, tmp_path / "run")
    hold.site = site
    try:
        await hold.start()
        await hold.operator.push(b"layer")
        assert await hold.operator.used() == 5
        async with hold.http.get(hold.url) as page:  # it needs the templates and static files
            assert hold.did in await page.text()
    finally:
        await hold.stop()
