import pytest

from tests.server.registry.peers.accounts import Account
from tests.server.registry.peers.samples import Sample
from tests.support.docker_engine import DockerEngine
from tests.support.registry_clients import Ctr, Docker, Podman, Skopeo


@pytest.fixture
def engine(request):
    """SQLite, unless a test asks for PostgreSQL: a client cannot tell them apart."""
    return request.getfixturevalue("postgres") if getattr(request, "param", None) == "postgres" else None


@pytest.fixture
async def hold(start_process):
    """A real process, because the clients are on the real clock."""
    return await start_process()


@pytest.fixture
async def ci(hold):
    return await Account.named(hold, "ci")


@pytest.fixture
def sample(tmp_path):
    return Sample(tmp_path)


@pytest.fixture(scope="session")
def shared_engine(tmp_path_factory, request):
    own = tmp_path_factory.getbasetemp()
    is_worker = hasattr(request.config, "workerinput")
    engine = DockerEngine((own.parent if is_worker else own) / "docker")
    yield engine
    engine.close()


@pytest.fixture
def docker_engine(shared_engine):
    with shared_engine.in_use() as engine:
        yield engine


@pytest.fixture
def docker(tmp_path, docker_engine):
    return Docker(tmp_path / "docker", docker_engine)


@pytest.fixture
def ctr(tmp_path, docker_engine):
    return Ctr(tmp_path / "ctr", docker_engine)


@pytest.fixture
def podman(tmp_path):
    return Podman(tmp_path / "podman")


@pytest.fixture
def skopeo(tmp_path):
    return Skopeo(tmp_path / "skopeo")
