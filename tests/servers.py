"""Real servers on loopback, for the tests of sources."""

import os
import shutil
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from glob import glob
from http.server import ThreadingHTTPServer
from pathlib import Path

import psycopg
import pytest
from support import free_port

SECRET = "madeUpSecret42"


@contextmanager
def http_server(handler):
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()


class Postgres:
    """Its database `clinic` belongs to `reader`, so that only the transaction can stop a query from writing."""

    def __init__(self, programs, folder):
        self.programs, self.folder, self.port = programs, folder, free_port()
        self.url = f"postgresql://reader:{SECRET}@127.0.0.1:{self.port}/clinic"
        self.user = "nobody" if os.geteuid() == 0 else None  # it will not run as root
        (folder / "password").write_text(SECRET)
        if self.user:
            shutil.chown(folder, self.user)
        self._run("initdb", "-N", "-U", "reader", "-A", "scram-sha-256", "--pwfile", "password", "-E", "UTF8")
        self.start()
        with psycopg.connect(self.url.replace("/clinic", "/postgres"), autocommit=True) as connection:
            connection.execute("create database clinic")

    def _run(self, program, *arguments, check=True):
        command = [self.programs / program, "-D", self.folder / "data", *arguments]
        subprocess.run(command, cwd=self.folder, user=self.user, check=check, stdout=subprocess.DEVNULL)

    def start(self):
        self._run("pg_ctl", "start", "-l", "log", "-o", f"-h 127.0.0.1 -p {self.port} -k ''")

    def stop(self):
        self._run("pg_ctl", "stop", "-m", "immediate", check=False)

    def sql(self, statement):
        with psycopg.connect(self.url) as connection:
            cursor = connection.execute(statement)
            return cursor.description and cursor.fetchall()

    def add(self, name, frame):
        frame.to_sql(name, self.url.replace("postgresql", "postgresql+psycopg"), if_exists="append", index=False)


@contextmanager
def postgres_server():
    found = shutil.which("initdb") or max(glob("/usr/lib/postgresql/*/bin/initdb"), default=None)
    if not found:
        pytest.skip("PostgreSQL's server is not installed: there is no initdb")
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(found).resolve().parent, Path(folder))
        try:
            yield server
        finally:
            server.stop()
