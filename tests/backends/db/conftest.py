import pytest

from hold.backends.db.connect import connect
from hold.backends.db.migrate import migrate
from hold.settings import Settings


@pytest.fixture
def settings(tmp_path, database_config):
    return Settings.model_validate({"data_dir": str(tmp_path), **database_config})


@pytest.fixture
async def db(settings):
    """With one table, made by migration 1."""
    async with connect(settings) as db:
        await migrate(db, {1: "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)"})
        yield db
