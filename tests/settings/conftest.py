from pathlib import Path

import pytest

from hold.base.errors import SetupError
from hold.settings import load_settings


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def load():
    """Load a config.yaml with the given text or bytes, under the given variables."""

    def load(content="", flags=None, **env):
        Path("config.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings(env=env, flags=flags or {})

    return load


@pytest.fixture
def refusal(load):
    def refusal(*args, **env):
        with pytest.raises(SetupError) as caught:
            load(*args, **env)
        return str(caught.value)

    return refusal
