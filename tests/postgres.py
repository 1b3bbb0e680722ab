"""A throwaway PostgreSQL server on loopback."""

import glob
import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psycopg

PASSWORD = "s3cret-for-tests"
AS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def binaries():
    for initdb in (*glob.glob("/usr/lib/postgresql/*/bin/initdb"), shutil.which("initdb")):
        if initdb:
            return Path(initdb).parent
    return None


class Server:
    def __init__(self, folder, programs):
        self.folder, self.programs, self.port = folder, programs, free_port()
        self.url = f"postgresql://tester:{PASSWORD}@127.0.0.1:{self.port}"
        self._numbers = itertools.count()

    @classmethod
    @contextmanager
    def throwaway(cls, within=None):
        with tempfile.TemporaryDirectory(prefix="randomizer-pg-", dir=within) as name:
            folder = Path(name)
            if not (programs := binaries()):
                yield None
                return
            (folder / "password").write_text(PASSWORD)
            if AS_ROOT:
                shutil.chown(folder, "nobody")
            server = cls(folder, programs)
            login = ["-U", "tester", "--pwfile", "password", "-A", "scram-sha-256"]
            server.run("initdb", *login, "-E", "UTF8", "--locale", "C", "--no-sync")
            server.control("start")
            try:
                yield server
            finally:
                server.control("stop", "-m", "immediate")

    def run(self, program, *words):
        subprocess.run(
            [self.programs / program, "-D", self.folder / "data", *words],
            cwd=self.folder,
            user="nobody" if AS_ROOT else None,
            check=True,
            capture_output=True,
        )

    def control(self, *words):
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder}"
        self.run("pg_ctl", "-w", "-l", self.folder / "log", "-o", options, *words)

    def new_database(self, settings=""):
        name = f"trial{next(self._numbers)}"
        with psycopg.connect(f"{self.url}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {settings}")
        return f"{self.url}/{name}"

    @contextmanager
    def pooler(self):
        """A PgBouncer in transaction mode, with few sessions to share. Yields its URL, or None."""
        program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
        if not program:
            yield None
            return
        port, users, settings = free_port(), self.folder / "users", self.folder / "pooler.ini"
        users.write_text(f'"tester" "{PASSWORD}"\n')
        settings.write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = scram-sha-256\nauth_file = {users}\n"
            "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
        )
        command, user = [program, "--quiet", settings], "nobody" if AS_ROOT else None
        with subprocess.Popen(command, user=user, stderr=subprocess.DEVNULL) as process:
            try:
                wait_for(port)
                yield self.url.replace(f":{self.port}", f":{port}")
            finally:
                process.kill()


def wait_for(port):
    for _ in range(200):
        with socket.socket() as probe:
            if not probe.connect_ex(("127.0.0.1", port)):
                return
        time.sleep(0.05)
    raise TimeoutError(f"nothing listens on port {port}")
