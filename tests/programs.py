"""Programs that tests run and pip cannot install. A test that finds none is skipped."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

# How the reasons begin that `--require-programs` turns into failures.
MISSING = ("no PostgreSQL", "no Docker Compose", "no promtool", "no nginx")
# PostgreSQL refuses to run as root.
POSTGRES_USER = "nobody" if hasattr(os, "geteuid") and os.geteuid() == 0 else None


@cache
def postgres_programs():
    """The folder of `initdb`, `pg_ctl` and `postgres`."""
    if named := os.environ.get("KERNELVAR_TEST_POSTGRES"):
        folder = Path(named).absolute()
        assert _runs_postgres(folder), f"cannot run {folder}/initdb (for root, as `nobody`)"
        return folder
    on_path = [Path(found).resolve().parent] if (found := shutil.which("initdb")) else []
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    for folder in on_path + debian:
        if _runs_postgres(folder):
            return folder
    return pytest.skip(
        "no PostgreSQL server: install one (for root, where the user `nobody` can run it), "
        "or set KERNELVAR_TEST_POSTGRES to the folder of its initdb"
    )


@cache
def compose_command():
    if named := os.environ.get("KERNELVAR_TEST_COMPOSE"):
        return [named]
    for command in (["docker", "compose"], ["docker-compose"]):
        version = _output([*command, "version", "--short"]).lstrip("v")
        if version and not version.startswith("1."):  # some builds say "dev"
            return command
    return pytest.skip(
        "no Docker Compose 2 or newer: install it, or set KERNELVAR_TEST_COMPOSE to its program"
    )


def nginx_program():
    return shutil.which("nginx") or shutil.which("/usr/sbin/nginx") or pytest.skip("no nginx")


def _runs_postgres(folder):
    """A client's package may bring `initdb` without the server."""
    return all(
        _output([folder / program, "--version"], user=POSTGRES_USER, cwd=folder.anchor)
        for program in ("initdb", "postgres")
    )


def _output(command, **options):
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout
    except (OSError, subprocess.CalledProcessError):
        return ""
