"""Turns a hold into files that git can keep."""

import json
import re
import shutil
import subprocess

from hold.db.connect import connect

from hold.ops.tables import declared_tables


async def require_rows_in_every_table(db):
    empty = {name for name in declared_tables() if not await db.one(f"SELECT 1 FROM {name} LIMIT 1")}
    if not db.shared:
        empty.discard("replicas")  # only a hold on PostgreSQL has replicas, and only it writes this table
    if empty:
        raise SystemExit(f"the story leaves these tables empty: {', '.join(sorted(empty))}")


def as_json(fields):
    """With a line for each item of a list, which is small and still easy to search."""

    def spell(value):
        if isinstance(value, list):
            return "[\n" + ",\n".join(map(json.dumps, value)) + "\n]"
        return json.dumps(value)

    return "{\n" + ",\n".join(f'"{name}": {spell(value)}' for name, value in fields.items()) + "\n}\n"


def keep_data_directory(source, target):
    """Files only, because git keeps no empty folder. The hold makes its own again when it starts."""
    for file in source.rglob("*"):
        if file.name.endswith("-wal") and file.stat().st_size:
            raise SystemExit("the hold stopped without emptying SQLite's log")
        if file.is_file() and not file.name.endswith(("-wal", "-shm", ".lock")):
            copy = target / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)


async def disguise_replica_path(settings):
    """A replica's row names its blob folder. This is the only stored value that the release did not write."""
    async with connect(settings) as db, db.write() as tx:
        real = str(settings.blob_dir.resolve())
        await tx.run("UPDATE replicas SET traits = replace(traits, $1, '/srv/hold/blobs')", real)


def dump_schema(postgres, url):
    """Plain statements that name no schema, so that any driver can load them into any."""
    schema = url.rpartition("search_path=")[2]
    options = ("--inserts", "--no-owner", "--no-privileges", "--encoding=UTF8", f"--schema={schema}")
    command = [postgres.server.bin_path / "pg_dump", *options, postgres.server.get_uri()]
    dump = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    not_of_the_tables = re.compile(r"$|--|\\|SET |SELECT pg_catalog\.set_config|CREATE SCHEMA ")
    lines = (line for line in dump.split("\n") if not not_of_the_tables.match(line))
    return "".join(f"{line}\n" for line in lines).replace(f"{schema}.", "")
