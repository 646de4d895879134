"""One real dockerd and its containerd, which all of a run's workers share. They listen on Unix sockets only."""

import fcntl
import json
import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.support.programs import environment, installed, is_listening, serving

_CONTAINERD_CONFIG = """
version = 2
root = "{folder}/content"
state = "{folder}/state"
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
grpc.address = "{socket}"
"""


class DockerEngine:
    """The first worker that needs the daemons starts them, and stops them when it closes this."""

    def __init__(self, folder):
        for name in ("dockerd", "containerd"):
            installed(name)
        if os.geteuid() != 0:
            pytest.skip("needs to run as root, for dockerd")
        if Path("/sys/class/net/docker0").exists():
            pytest.skip("needs a machine with no docker0 bridge, which a second dockerd would remove")
        folder.mkdir(exist_ok=True)
        self._folder, self._daemons = folder, None
        self.docker_socket, self.containerd_socket = folder / "docker.sock", folder / "containerd.sock"

    @contextmanager
    def in_use(self):
        """No worker stops the daemons during the block."""
        with ExitStack() as held:
            with self._lock("change", fcntl.LOCK_EX):
                if not is_listening(self.docker_socket):
                    self._start()
                held.enter_context(self._lock("use", fcntl.LOCK_SH))
            yield self

    def close(self):
        if self._daemons:
            with self._lock("change", fcntl.LOCK_EX), self._lock("use", fcntl.LOCK_EX):
                self._daemons.close()

    @contextmanager
    def _lock(self, name, kind):
        with (self._folder / f"{name}.lock").open("w") as file:
            fcntl.flock(file, kind)
            yield

    def _start(self):
        folder = self._folder
        containerd, dockerd = folder / "containerd.toml", folder / "daemon.json"
        containerd.write_text(_CONTAINERD_CONFIG.format(folder=folder, socket=self.containerd_socket))
        dockerd.write_text(json.dumps(self._dockerd_config()))
        with ExitStack() as daemons:
            daemons.enter_context(serving("containerd", folder, self.containerd_socket, "-c", containerd))
            daemons.enter_context(serving("dockerd", folder, self.docker_socket, "--config-file", dockerd))
            self._daemons = daemons.pop_all()

    def _dockerd_config(self):
        """It runs no container, so it leaves the machine's network alone."""
        folder = self._folder
        config = {
            "hosts": [f"unix://{self.docker_socket}"],
            "containerd": str(self.containerd_socket),
            "data-root": str(folder / "data"),
            "exec-root": str(folder / "run"),
            "pidfile": str(folder / "docker.pid"),
            "group": "root",
            "storage-driver": "vfs",
            "bridge": "none",
            "iptables": False,
            "ip6tables": False,
            "ip-forward": False,
            "ip-masq": False,
        }
        # Docker 20 would write a key to /etc/docker. Later ones have no key, and refuse the setting.
        version = subprocess.check_output([installed("dockerd"), "--version"], env=environment(folder))
        if b"version 20." in version:
            config["deprecated-key-path"] = str(folder / "key.json")
        return config
