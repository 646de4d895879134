"""A real PostgreSQL server. Its superuser reaches it through a Unix socket, and other roles through loopback."""

import asyncio
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.postgres_programs import hand_over, postgres_environment, unprivileged

PASSWORD = "not-for-logs"
_PATIENCE_SECONDS = 120
_STATUS_LINE = 7  # of postmaster.pid


class Server:
    """The process. Without a `port` it listens on its socket only."""

    def __init__(self, folder, port, settings):
        self.folder, self.data, self.port = folder, folder / "data", port or 5432
        self.environment = postgres_environment(folder)
        self._settings = {
            "listen_addresses": "127.0.0.1" if port else "",
            "port": self.port,
            "unix_socket_directories": folder,
            "jit": "off",  # its library is not among the programs that `postgres_programs` copies
            **settings,
        }
        self._log, self._process = folder / "postgres.log", None

    @property
    def bin_path(self):
        """The folder of the client's programs, for the recipes of pinned releases."""
        return Path(shutil.which("pg_dump", path=self.environment["PATH"])).parent

    def get_uri(self, database="postgres"):
        return f"postgresql://postgres@/{database}?host={self.folder}&port={self.port}"

    def run(self, *command):
        finished = subprocess.run(command, capture_output=True, text=True, **self._as_its_user())
        assert finished.returncode == 0, finished.stdout + finished.stderr

    def start(self):
        """Does nothing if it is running."""
        deadline, launched = time.monotonic() + _PATIENCE_SECONDS, False
        while not self._is_ready():
            if not self._is_running():
                assert not launched, f"PostgreSQL did not start:\n{self._log.read_text()[-3000:]}"
                self._launch()
                launched = True
            assert time.monotonic() < deadline, f"PostgreSQL is not ready:\n{self._log.read_text()[-3000:]}"
            time.sleep(0.01)

    def stop(self, how):
        if self._is_running():
            self._process.send_signal(how)
            self._process.wait(_PATIENCE_SECONDS)

    def _launch(self):
        options = [f"--{name}={value}" for name, value in self._settings.items()]
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                ["postgres", "-D", self.data, *options], stdout=log, stderr=log, **self._as_its_user()
            )

    def _as_its_user(self):
        return {"cwd": self.folder, "env": self.environment, **unprivileged()}

    def _is_running(self):
        return self._process is not None and self._process.poll() is None

    def _is_ready(self):
        with suppress(FileNotFoundError, IndexError):
            lines = (self.data / "postmaster.pid").read_text().splitlines()
            is_ours = self._is_running() and lines[0] == str(self._process.pid)
            return is_ours and lines[_STATUS_LINE].strip() == "ready"
        return False


class Postgres:
    def __init__(self, server):
        self.server = server

    @asynccontextmanager
    async def database(self):
        """The URL of a new, empty schema, which is far quicker to make than a database."""
        name = f"test_{secrets.token_hex(8)}"
        await self.execute(f"CREATE SCHEMA {name}")
        try:
            yield f"{self.server.get_uri()}&search_path={name}"
        finally:
            await self.execute(f"DROP SCHEMA {name} CASCADE")

    @asynccontextmanager
    async def role(self, rights=""):
        """The name of a new role that is no superuser, with `PASSWORD`. What it owns is dropped with it."""
        name = f"role_{secrets.token_hex(4)}"
        await self.execute(f"CREATE ROLE {name} LOGIN {rights} PASSWORD '{PASSWORD}'")
        try:
            yield name
        finally:
            await self.execute(f"DROP OWNED BY {name} CASCADE; DROP ROLE {name}")

    async def crash(self):
        """Ends the server with no checkpoint, so that its next start must recover. Only for a test's own."""
        await asyncio.to_thread(self.server.stop, signal.SIGQUIT)

    async def start(self):
        await asyncio.to_thread(self.server.start)

    async def promote(self):
        await asyncio.to_thread(self.server.run, "pg_ctl", "promote", "--wait", "-D", self.server.data)

    async def execute(self, statement, database="postgres"):
        """Runs it as the superuser, and returns its status, such as "SELECT 1"."""
        import asyncpg

        connection = await asyncpg.connect(self.server.get_uri(database))
        try:
            return await connection.execute(statement)
        finally:
            await connection.close()


@contextmanager
def run_postgres(parent=None, *, port=None, standby_of=None, certificate=None, **settings):
    """`settings` are PostgreSQL's. With a `certificate` it offers TLS."""
    # Not under pytest's folder, which is closed to the unprivileged user that the server runs as.
    with tempfile.TemporaryDirectory(prefix="hold-postgres-", dir=parent) as directory:
        folder = Path(directory)
        hand_over(folder)
        server = Server(folder, port, settings | (_tls_settings(folder, certificate) if certificate else {}))
        if standby_of:
            source = f"--dbname={standby_of.server.get_uri()}"
            server.run("pg_basebackup", source, "-D", server.data, "-R", "--checkpoint=fast", "--no-sync")
        else:
            access = ("--username=postgres", "--auth-local=trust", "--auth-host=scram-sha-256")
            server.run("initdb", *access, "--encoding=UTF8", "--locale=C", "--no-sync", server.data)
        try:
            server.start()
            yield Postgres(server)
        finally:
            server.stop(signal.SIGQUIT)


def _tls_settings(folder, certificate):
    """The server also asks clients for a certificate, and accepts this same one."""
    both = folder / "server.pem"
    both.touch(mode=0o600)
    both.write_text(certificate.path.read_text() + certificate.key.read_text())
    hand_over(both)
    return {"ssl": "on", "ssl_cert_file": both, "ssl_key_file": both, "ssl_ca_file": both}


@pytest.fixture(scope="session")
def postgres():
    with run_postgres(fsync="off", full_page_writes="off") as server:
        yield server
