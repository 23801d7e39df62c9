"""A real PostgreSQL in a temporary folder."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil
import psycopg

from tests.programs import POSTGRES_USER, postgres_programs


class Postgres:
    """Listens on a socket in its own folder only. Leaving a `with` block removes everything."""

    def __init__(self):
        self._programs = postgres_programs()
        self._folder = Path(tempfile.mkdtemp(prefix="kernelvar-pg"))
        self._data = self._folder / "data"
        self._names = count(1)
        if POSTGRES_USER:
            shutil.chown(self._folder, POSTGRES_USER)

    def __enter__(self):
        options = ("--username=postgres", "--encoding=UTF8", "--no-locale", "--no-sync")
        self._run("initdb", "--auth=trust", *options)
        self.start()
        return self

    def __exit__(self, *_):
        self.stop("immediate")
        shutil.rmtree(self._folder)

    def start(self):
        options = f"-h '' -k {self._folder} -p 5432"
        self._run("pg_ctl", "start", "--wait", "-o", options, "-l", self._folder / "log")

    def stop(self, mode="fast"):
        """The mode "immediate" is a crash: the next start recovers from the log."""
        self._run("pg_ctl", "stop", "--wait", "--mode", mode)

    @contextmanager
    def frozen(self):
        """It hangs with its sockets open."""
        server = psutil.Process(int((self._data / "postmaster.pid").read_text().split()[0]))
        server.suspend()
        children = server.children()
        try:
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.suspend()
            yield
        finally:
            for process in (*children, server):
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    def new_database(self):
        """Its URL."""
        name = f"kernelvar{next(self._names)}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, name):
        return f"postgresql://postgres@/{name}?host={self._folder}&port=5432"

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", self._data, *arguments]
        done = subprocess.run(
            command, user=POSTGRES_USER, cwd=self._folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
