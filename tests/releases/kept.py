"""The releases that are pinned, and the files that each one keeps."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest


@dataclass(frozen=True)
class Release:
    folder: Path

    @property
    def config(self):
        return json.loads((self.folder / "config.json").read_text())

    @property
    def backup(self):
        """Of the hold on PostgreSQL, so that hold's blobs and answers go with it."""
        return self.folder / "hold.backup"

    @property
    def dump(self):
        return (self.folder / "postgres" / "dump.sql").read_text()

    @property
    def surface(self):
        return set((self.folder / "surface.txt").read_text().splitlines())

    @property
    def migration_hashes(self):
        lines = (self.folder / "migrations.sha256").read_text().splitlines()
        return {name: digest for digest, name in map(str.split, lines)}

    def recorded(self, engine_name):
        return json.loads((self.folder / engine_name / "recorded.json").read_text())

    def copy_data(self, engine_name, target):
        shutil.copytree(self.folder / engine_name / "data", target)
        for key in target.glob("*.key"):
            key.chmod(0o600)  # as the release made it; git keeps no such mode


RELEASES = [Release(folder) for folder in sorted(Path(__file__).parent.glob("v[0-9]*"))]

for_each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.folder.name)
