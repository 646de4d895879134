import re
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from hold.base.errors import SetupError
from hold.protocol.identity.keyfiles import load_key, load_or_create_key


def test_racing_creators_get_one_private_key(tmp_path):
    path = tmp_path / "keys" / "signing.key"
    with ThreadPoolExecutor(8) as pool:
        created = {key.public for key in pool.map(load_or_create_key, [path] * 8)}
    assert created == {load_key(path).public}
    assert list(path.parent.iterdir()) == [path]
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path, path.parent)] == [0o600, 0o700]


@pytest.mark.parametrize("content", [b"", b"not a key"])
def test_a_damaged_file_is_named_and_kept(tmp_path, content):
    path = tmp_path / "signing.key"
    path.write_bytes(content)
    with pytest.raises(SetupError, match=re.escape(f"{path} does not hold")):
        load_or_create_key(path)
    assert path.read_bytes() == content


def test_an_unusable_path_is_named(tmp_path):
    with pytest.raises(SetupError, match=r"absent\.key: No such file"):
        load_key(tmp_path / "absent.key")
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match=r"cannot create .*signing\.key"):
        load_or_create_key(tmp_path / "file" / "signing.key")
