import pytest

from tests.support.registry import Registry


@pytest.fixture
async def ci(hold):
    return await hold.member(name="ci")


@pytest.fixture
async def app(ci):
    """The repository ci/app, with a token that may do everything there."""
    return await Registry.of(ci, "ci/app")
