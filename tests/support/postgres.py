"""A real PostgreSQL on loopback, run from the programs that scripts/find-postgres finds or installs."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import psycopg

PROJECT = Path(__file__).resolve().parents[2]
PASSWORD = "t0p#s3cret@9"


class Postgres:
    def __init__(self, folder):
        self.folder, self.process = folder, None
        self.user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        self.programs = Path(subprocess.check_output([PROJECT / "scripts/find-postgres"], text=True).strip())
        if self.user and self.programs.is_relative_to(PROJECT):  # another user may not be able to read the project
            self.programs = shutil.copytree(self.programs.parent, folder / "installed", symlinks=True) / "bin"
        (folder / "password").write_text(PASSWORD)
        if self.user:
            shutil.chown(folder, self.user)
        options = [
            "--username=grid",
            "--auth=password",
            "--pwfile=password",
            "--no-sync",
            "--encoding=UTF8",
            "--no-locale",
        ]
        assert self._started("initdb", *options).wait() == 0
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    def start(self):
        settings = [f"port={self.port}", "listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off"]
        # A zone that no test's data has, so that any reliance on the session's zone shows.
        self.process = self._started("postgres", *(f"--{setting}" for setting in (*settings, "timezone=Asia/Tokyo")))
        for _ in range(300):
            try:
                return self.connect("postgres").close()
            except psycopg.OperationalError:
                time.sleep(0.1)
        raise TimeoutError("PostgreSQL did not start.")

    def stop(self):
        self.process.send_signal(2)
        self.process.wait()

    def connect(self, database):
        return psycopg.connect(
            host="127.0.0.1", port=self.port, user="grid", password=PASSWORD, dbname=database, autocommit=True
        )

    def new_database(self):
        name = f"test_{uuid.uuid4().hex[:8]}"
        with self.connect("postgres") as connection:
            connection.execute(f"create database {name}")
        return name

    def url(self, database, password=None):
        password = quote(PASSWORD, safe="") if password is None else password
        return f"postgresql://grid{':' * bool(password)}{password}@127.0.0.1:{self.port}/{database}"

    def _started(self, program, *arguments):
        command = [self.programs / program, "-D", "data", *arguments]
        return subprocess.Popen(
            command, cwd=self.folder, user=self.user, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )


@contextmanager
def running_postgres():
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()
