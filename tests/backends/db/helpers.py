import pytest

from hold.backends.db.connect import connect, open_database
from hold.base.errors import SetupError
from hold.settings import Settings
from tests.support.postgres import PASSWORD


def settings_for(url):
    return Settings.model_validate({"database": {"url": url}})


async def answer(url, query):
    async with connect(settings_for(url)) as db:
        return await db.value(query)


async def start(url):
    """All that a starting hold does to its database."""
    async with open_database(settings_for(url)):
        pass


async def refusal_of(url):
    """Why a hold does not start with this URL. It must be one line, without the password."""
    with pytest.raises(SetupError) as raised:
        await start(url)
    message = str(raised.value)
    assert "\n" not in message and PASSWORD not in message
    return message
