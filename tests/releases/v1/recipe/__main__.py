"""Writes the data of format version 1 into the folder named. `make.py` runs this inside the release's export.

So the imports in this package are those of the release, and must not follow the checkout's modules.
"""

import asyncio
import hashlib
import sys
import tempfile
from pathlib import Path
from unittest import mock

from hold.clock import parse_instant

import hold
from hold.ops.backup import back_up
from tests.releases.surface import whole_surface
from tests.releases.v1.recipe import keeping
from tests.releases.v1.recipe.privacy import require_nothing_local
from tests.releases.v1.recipe.questions import record_answers
from tests.releases.v1.recipe.stage import staged
from tests.releases.v1.recipe.story import Story
from tests.support.clock import ManualClock
from tests.support.postgres import run_postgres

# The story takes two days, so it meters across the end of a month.
START = parse_instant("2026-10-31T09:00:00Z")


async def play(folder, work, database_url=None):
    """Returns the stopped hold."""
    async with staged(work, ManualClock(START), database_url) as stage:
        story = Story(stage, work)
        await story.play()
        recorded = story.facts() | await record_answers(story)
        await keeping.require_rows_in_every_table(stage.hold.app.db)
    folder.mkdir()
    (folder / "recorded.json").write_text(keeping.as_json(recorded))
    keeping.keep_data_directory(stage.hold.settings.data_dir, folder / "data")
    return stage.hold


async def make_postgres(out, work):
    with run_postgres() as postgres:
        async with postgres.database() as url:
            stopped = await play(out / "postgres", work, url)
            await keeping.disguise_replica_path(stopped.settings)
            (out / "postgres" / "dump.sql").write_text(keeping.dump_schema(postgres, url))
            await back_up(stopped.settings, stopped.clock, out / "hold.backup")


async def make_surface(out, work):
    async with staged(work, ManualClock(START)) as stage:
        await stage.hold.stop()
        lines = await whole_surface(stage.hold.start)
    (out / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))


def migration_hashes():
    files = sorted(Path("hold/db/migrations").iterdir())
    return "".join(f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n" for file in files)


async def main(out):
    assert Path(hold.__file__).parents[1] == Path.cwd() and not Path(".git").exists(), "run make.py instead"
    with tempfile.TemporaryDirectory() as work, mock.patch("socket.gethostname", return_value="hold.test"):
        await play(out / "sqlite", Path(work, "sqlite"))
        await make_postgres(out, Path(work, "postgres"))
        await make_surface(out, Path(work, "surface"))
    (out / "migrations.sha256").write_text(migration_hashes())
    require_nothing_local(out)


asyncio.run(main(Path(sys.argv[1])))
