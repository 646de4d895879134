import json
import subprocess
import sys
import urllib.request

import pytest

from hold.cli import COMMANDS
from tests.support.needs import ROOT, free_port

MB = 1024**2
NAMES = [name for section in COMMANDS.values() for name in section]


def test_help_loads_no_command_and_no_heavy_library():
    script = "import sys, hold.cli; hold.cli.main(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1].split()
    assert sorted(name for name in loaded if name.startswith("hold")) == ["hold", "hold.cli"]
    assert not {"aiohttp", "pydantic", "rich", "cryptography"} & set(loaded)


@pytest.mark.parametrize("name", NAMES)
def test_every_command_has_help_and_is_in_the_manual(shell, name):
    assert "Options:" in shell.run(name, "--help").stdout
    assert f"`{name}" in (ROOT / "docs/cli.md").read_text()


def test_the_demo_reads_back_the_example_and_ignores_the_users_settings(shell, tmp_path):
    (tmp_path / "config.yaml").write_text("not: [valid")
    hostile = shell.using(HOLD_DATA_DIR="mine", QUOTA_DEFAULT_LIMIT="1", HOLD_KEY="absent", TMPDIR=tmp_path)
    output, _ = hostile.start("demo", "--json", "--layer-size", "1MB", stdout=subprocess.PIPE).communicate()
    *pushes, before, deletion, gc, after = json.loads(output)["steps"]
    usage = [(step["used"], step["layerRecords"]) for step in (*pushes, deletion)]
    assert usage == [(3 * MB, 3), (4 * MB, 6), (2 * MB, 2), (3 * MB, 3)]
    assert (before["layerBytes"], after["layerBytes"]) == (5 * MB, 4 * MB)
    assert gc["gone"] == ["C", "the config of user 1's app:v1", "the manifest of user 1's app:v1"]
    assert gc["deletedBlobs"] == 3
    assert [path.name for path in tmp_path.iterdir()] == ["config.yaml"]


def test_a_key_is_private_and_never_overwritten(shell, tmp_path):
    did = shell.run("key", "new", "keys/ci.key").stdout
    assert (tmp_path / "keys/ci.key").stat().st_mode & 0o777 == 0o600
    assert "already exists" in shell.error("key", "new", "keys/ci.key")
    assert shell.run("key", "show", "keys/ci.key").stdout == did
    assert shell.using(HOLD_KEY="keys/ci.key").run("key", "show").stdout == did
    assert "no operator key at data/operator.key" in shell.error("key", "show")


def test_tokens_work_with_other_programs_and_with_the_command(operator, member):
    url = operator.variables["HOLD_PUBLIC_URL"]
    headers = {"Authorization": "Bearer " + operator.run("token", "listCrew").stdout.strip()}
    request = urllib.request.Request(f"{url}/xrpc/io.atcr.hold.listCrew?limit=1000", headers=headers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        assert member.did in reply.read().decode()
    assert operator.using(HOLD_TOKEN=member.json("token")["token"]).json("quota")["userDid"] == member.did
    assert "lxm" in operator.error("crew", "--token", operator.json("token")["token"])


def test_a_flag_beats_a_variable_also_when_given_to_the_group(operator, member):
    key = operator.variables["HOLD_DATA_DIR"] + "/operator.key"
    member.run("crew", "list", status=1)
    assert (
        len(json.loads(member.run("crew", "--key", key, "--json", "list", "--limit", 1).stdout)["crew"]) == 1
    )
    assert "not both" in member.run("quota", "--key", key, "--token", "x", status=2).stderr


def test_crew(operator, member):
    changed = operator.json("crew", "set", member.did, "--permissions", "read,crew:admin", "--tier", "tiny")
    assert (sorted(changed["permissions"]), changed["tier"]) == (["blob:read", "crew:admin"], "tiny")
    assert operator.json("crew", "list", "--search", member.did) == {"crew": [changed]}
    assert "UnknownTier" in operator.error("crew", "set", member.did, "--tier", "huge")
    assert "tier" not in operator.json("crew", "set", member.did, "--tier", "")
    assert operator.json("crew", "remove", member.did) == {"removed": True}
    assert "is not a member" in operator.error("crew", "set", member.did, "--role", "typo")
    assert member.did not in operator.run("crew").stdout


def test_data_is_neither_markup_nor_control_characters(operator, member):
    shown = operator.run("crew", "set", member.did, "--role", "[/bold] :smile: \x1b[2J\nx").stdout
    assert r"[/bold] :smile: \x1b[2J\nx" in shown


def test_quota_bar_and_breakdown(operator, member, layout):
    operator.run("crew", "set", member.did, "--tier", "tiny")
    shared = layout.blob(b"s" * 40 * 1024)
    layout.list(layout.image([shared]), "one")
    layout.list(layout.image([shared, layout.blob(b"t" * 10 * 1024)]), "two")
    for name in ("one", "two"):
        member.run("push", layout.path, f"{name}:{name}")
    lines = [
        " ".join(line.split()) for line in operator.run("quota", "--user", member.did).stdout.splitlines()
    ]
    assert lines[1] == "█" * 15 + "░" * 15 + " 50% 50.0 KB of 100.0 KB in 2 layers, 50.0 KB left"
    assert lines[-2:] == ["one 1 40.0 KB 0 B", "two 1 50.0 KB 10.0 KB"]
    assert member.run("quota", "tiers").stdout.split()[2:] == ["tiny", "100.0", "KB", "large", "1.0", "GB"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["gc", "--grace", "24"], 2, "ambiguous without a unit"),
        (["demo", "--layer-size", "1"], 2, "at least 2.0 KB"),
        (["crew", "add", "alice"], 2, "is not a DID"),
        (["crew", "add", "did:web:a.test", "--permissions", "root"], 2, "read, write and admin"),
        (["pull", "App", "out"], 2, "not a repository name"),
        (["push", "absent.tar", "app"], 2, "does not exist"),
        (["ls", "--url", "localhost:8080"], 2, "expected a URL"),
        (["ls", "--key", "absent.key"], 1, "cannot read the key file"),
        (["ls", "--config", "absent.yaml"], 1, "absent.yaml"),
        (["serve", "--addr", "nowhere"], 1, "server.addr"),
        (["gc", "--dry-run", "adopt", "--yes"], 2, "--dry-run has no effect"),
        (["quota", "--user", "did:web:a.test", "release"], 2, "--user has no effect"),
        (["gc", "--explain", "sha256:12"], 2, "64 lower-case hex digits"),
        (["pus"], 2, "Did you mean"),
    ],
)
def test_bad_input_names_its_cause(shell, arguments, status, message):
    assert message in shell.run(*arguments, status=status).stderr


def test_a_hold_that_is_down(shell):
    url = f"http://127.0.0.1:{free_port()}"
    assert shell.error("ls", "--url", url) == f"Error: no answer from {url}: connection refused"
