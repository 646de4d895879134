import pytest

from tests.images.cleanup.helpers import Repository


@pytest.fixture
async def ci(hold):
    return await hold.member(name="ci")


@pytest.fixture
async def app(ci):
    return await Repository.of(ci, "ci/app")
