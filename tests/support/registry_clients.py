"""Real registry clients. Each keeps its settings, logins and images in its own folder, and knows no registry."""

import json
import secrets

from tests.support.images import files_in, sha256
from tests.support.programs import Program, installed


def blobs_in(layout):
    """The digest of the bytes in each of a layout's blob files, by the file's name."""
    return {name: sha256(data) for name, data in files_in(layout / "blobs").items()}


class Docker(Program):
    def __init__(self, home, engine):
        super().__init__("docker", home, DOCKER_HOST=f"unix://{engine.docker_socket}", DOCKER_CONFIG=home)

    async def login(self, host, token):
        return await self("login", host, "-u", "me", "--password-stdin", stdin=token)


class Ctr(Program):
    def __init__(self, home, engine):
        namespace = f"test-{secrets.token_hex(4)}"
        super().__init__("ctr", home, "--address", engine.containerd_socket, "--namespace", namespace)


class _ContainersTool(Program):
    """Podman and skopeo read the same files."""

    def __init__(self, name, home, *options, **variables):
        files = {"XDG_RUNTIME_DIR": home, "REGISTRY_AUTH_FILE": home / "auth.json"}
        super().__init__(name, home, *options, **files, **variables)
        config = home / ".config/containers"
        config.mkdir(parents=True)
        (config / "policy.json").write_text(json.dumps({"default": [{"type": "insecureAcceptAnything"}]}))
        self._registries = config / "registries.conf"
        self._registries.write_text("unqualified-search-registries = []\n")

    async def login(self, host, token):
        """From now on it also trusts that host, over plain HTTP or with any certificate."""
        with self._registries.open("a") as file:
            file.write(f'[[registry]]\nlocation = "{host}"\ninsecure = true\n')
        return await self("login", "-u", "me", "--password-stdin", host, stdin=token)


class Skopeo(_ContainersTool):
    def __init__(self, home):
        super().__init__("skopeo", home, "--tmpdir", home)

    async def copy(self, source, target):
        """Every platform, and it fails where it would change a digest."""
        return await self("copy", "--all", "--preserve-digests", source, target)

    async def pulled_blobs(self, name):
        layout = self.home / f"pulled-{secrets.token_hex(4)}"
        await self.copy(f"docker://{name}", f"oci:{layout}:v1")
        return blobs_in(layout)


class Podman(_ContainersTool):
    def __init__(self, home):
        config = home / "containers.conf"
        options = {
            "root": home / "storage",
            "runroot": "run",  # relative to `home`, because Podman allows it only 50 characters
            "tmpdir": home / "tmp",
            "network-config-dir": home / "networks",
            "storage-driver": "vfs",
            "cgroup-manager": "cgroupfs",
            "events-backend": "none",
            "conmon": installed("conmon"),
            "runtime": installed("runc"),
        }
        flags = (f"--{name}={value}" for name, value in options.items())
        super().__init__("podman", home, *flags, CONTAINERS_CONF=config)
        config.write_text(f'[engine]\nlock_type = "file"\nimage_copy_tmp_dir = "{home}"\n')
