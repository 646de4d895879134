"""A released migration is never edited, and the kept data has rows in every table that the migrations make."""

import gzip
import hashlib
import json
import re
import sqlite3
from contextlib import closing
from itertools import pairwise

from tests.releases.kept import for_each_release
from tests.support.needs import ROOT

pytestmark = for_each_release


def migration_file(name):
    files = list((ROOT / "hold").rglob(name))
    assert len(files) == 1, f"there are {len(files)} files named {name} under hold/"
    return files[0]


def released_tables(release):
    scripts = (migration_file(name).read_text() for name in release.migration_hashes)
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript("\n".join(scripts))
        return table_names(db)


def table_names(db):
    return {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}


def test_no_released_migration_has_changed(release):
    released = release.migration_hashes
    assert released
    for name, digest in released.items():
        text = migration_file(name).read_text("utf-8")  # as text, since a checkout may convert line endings
        assert hashlib.sha256(text.encode()).hexdigest() == digest, (
            f"{name} was edited: add a migration instead"
        )


def test_the_sqlite_file_has_rows_in_every_table(release, tmp_path):
    release.copy_data("sqlite", tmp_path / "data")
    with closing(sqlite3.connect(tmp_path / "data" / "hold.db")) as db:
        filled = {name for name in table_names(db) if db.execute(f"SELECT 1 FROM {name}").fetchone()}
    assert released_tables(release) - filled == {"replicas"}  # only a hold on PostgreSQL writes it


def test_the_postgres_dump_has_rows_in_every_table(release):
    filled = set(re.findall(r"^INSERT INTO (\w+) ", release.dump, re.MULTILINE))
    assert filled == released_tables(release) | {"schema_migrations"}


def test_the_backup_has_rows_in_every_table_that_a_backup_takes(release):
    lines = list(map(json.loads, gzip.decompress(release.backup.read_bytes()).splitlines()))
    filled = {
        heading["table"]
        for heading, row in pairwise(lines)
        if isinstance(heading, dict) and isinstance(row, list)
    }
    assert released_tables(release) - filled == {"repo_events", "pull_counters"}
