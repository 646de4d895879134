import pytest

from tests.server.console.authority import Authority
from tests.server.console.surfer import sign_in
from tests.support.harness import merged

on_both_engines = pytest.mark.parametrize("engine", ["sqlite", "postgres"], indirect=True)


@pytest.fixture
def engine(request):
    """SQLite, unless a test asks for both: few of the console's queries are its own."""
    return request.getfixturevalue("postgres") if getattr(request, "param", None) == "postgres" else None


@pytest.fixture
async def authority(directory):
    async with Authority(directory) as authority:
        yield authority


@pytest.fixture
def config(config, authority):
    quota = {"tiers": {"small": "10KB", "large": "1GB"}, "defaults": {"new_crew_tier": "small"}}
    return merged(config, {"quota": quota, "identity": {"handle_resolver": authority.url}})


@pytest.fixture
async def captain(hold):
    return await sign_in(hold.operator)
