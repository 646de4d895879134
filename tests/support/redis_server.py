"""A real Redis server on loopback, which keeps nothing on disk."""

import socket
import subprocess
import time

import pytest

from tests.support.needs import free_port, program


class RedisServer:
    def __init__(self, folder):
        self._redis = pytest.importorskip("redis", reason="needs the redis package")
        self._folder, self.port = folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def __enter__(self):
        self.start()
        self.client = self._redis.Redis.from_url(self.url, decode_responses=True)
        return self

    def __exit__(self, *_):
        self.client.close()
        self.stop()

    def start(self):
        options = ["--bind", "127.0.0.1", "--port", str(self.port), "--save", "", "--dir", self._folder]
        self.process = subprocess.Popen([program("redis-server"), *options], stdout=subprocess.DEVNULL)
        while not self._is_listening():
            assert self.process.poll() is None, "redis-server did not start"
            time.sleep(0.01)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def _is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
