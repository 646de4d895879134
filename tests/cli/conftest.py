import time
import urllib.request
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.images import Layout
from tests.support.needs import free_port
from tests.support.terminal import Shell

TIERS = "tiers: {tiny: {quota: 100KB}, large: {quota: 1GB}}\ndefaults: {new_crew_tier: large}\n"


@contextmanager
def serving(directory, *flags, **variables):
    """`hold serve`, and a shell that reaches it as the operator."""
    address = f"127.0.0.1:{free_port()}"
    url = f"http://{address}"
    (directory / "quotas.yaml").write_text(TIERS)
    shell = Shell(HOLD_DATA_DIR=directory / "data", HOLD_PUBLIC_URL=url)
    server = shell.using(HOLD_IDENTITY_PLC_URL=url, **variables)
    with (directory / "log").open("wb") as log:
        process = server.start(
            "serve", "--addr", address, "--no-gc", *flags, cwd=directory, stdout=log, stderr=log
        )
    try:
        while not _answers(url):
            assert process.poll() is None, (directory / "log").read_text()
            time.sleep(0.05)
        yield shell
    finally:
        process.terminate()
        status = process.wait(60)
    assert status == 0


def _answers(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/xrpc/_health"):
            return True
    except OSError:
        return False


@pytest.fixture(scope="session")
def on_disk(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("disk-hold"), "--public") as shell:
        yield shell


@pytest.fixture(scope="session")
def on_s3(tmp_path_factory, s3_server):
    variables = {f"HOLD_STORAGE_{name.upper()}": value for name, value in s3_server.settings.items()}
    with serving(tmp_path_factory.mktemp("s3-hold"), S3_BUCKET=s3_server.new_bucket(), **variables) as shell:
        yield shell


@pytest.fixture
def serve(tmp_path):
    """Starts a hold for this test alone."""
    with ExitStack() as stack:
        yield lambda: stack.enter_context(serving(tmp_path))


@pytest.fixture
def operator(request):
    """Of a hold that tests share. Parametrize it indirectly to choose the storage."""
    return request.getfixturevalue(getattr(request, "param", "on_disk"))


@pytest.fixture
def member(operator, tmp_path):
    shell = operator.using(HOLD_KEY=tmp_path / "member.key")
    shell.did = shell.json("key", "new", tmp_path / "member.key")["did"]
    operator.run("crew", "add", shell.did)
    return shell


@pytest.fixture
def shell():
    return Shell()


@pytest.fixture
def layout(tmp_path):
    return Layout(tmp_path / "layout")


@pytest.fixture(autouse=True)
def _away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
