"""The admin's commands, on the database of a running operator."""

import json

import pytest

from operator_service._cli import main
from tests.operator_service.processes import bearer
from tests.operator_service.support import F, Service, ok, set_up_feeder


@pytest.fixture
def run(sqlite_url, monkeypatch, capsys):
    """Returns the exit status, or the error's message, and standard output."""
    monkeypatch.setenv("KERNELVAR_DATABASE_URL", sqlite_url)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["kernelvar-operator", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, capsys.readouterr().out

    return run


@pytest.fixture
def service(sqlite_url):
    with Service(sqlite_url) as client:
        set_up_feeder(client)
        yield client


def test_tokens_are_issued_listed_and_revoked(run, service):
    status, secret = run(
        "token", "issue", "agent", "--feeder", "f", "--site", "a", "--name", "[roof]"
    )
    headers = bearer(secret.strip())
    assert status == 0
    ok(service.get(f"{F}/inverters/a/signals", headers=headers))
    assert "[roof]" in run("token", "list")[1]
    [listed] = json.loads(run("token", "list", "--feeder", "f", "--json")[1])["tokens"]
    assert run("token", "revoke", listed["id"])[0] == 0
    assert service.get(f"{F}/inverters/a/signals", headers=headers).status_code == 401
    assert run("token", "issue", "agent")[0] == "Error: agent tokens need a feeder and a site"


@pytest.mark.slow
def test_feeders_are_steered_and_every_action_is_logged(run, service):
    assert "queued" in run("design", "f", "--at", "latest", "--wait-s", 0)[1]
    service.run_designs()
    [design] = json.loads(run("designs", "f", "--json")[1])["designs"]
    assert "published" in run("designs", "f")[1]
    assert "identical" in run("reproduce", "f", design["id"])[1]
    run("stop", "f")
    assert service.signals()["stopped"]
    assert "stopped" in run("status")[1]
    run("resume", "f")
    run("rollback", "f", design["id"])
    assert not service.signals()["stopped"]
    assert service.rule()["version"] > design["version"]
    entries = json.loads(run("audit", "--limit", 4, "--json")[1])["audit"]
    assert [entry["action"] for entry in entries] == ["rollback", "resume", "stop", "design"]
    assert run("audit")[1].count("command line") == 4
    assert "stop feeder 'f' first" in run("delete", "f")[0]
    assert run("stop", "f")[0] == run("delete", "f")[0] == 0
    assert run("stop", "f")[0] == "Error: there is no feeder 'f'"


@pytest.mark.slow
def test_a_backup_is_restored(run, service, tmp_path, monkeypatch):
    assert run("backup", tmp_path / "backup.db")[0] == 0
    assert "not empty" in run("restore", tmp_path / "backup.db")[0]
    monkeypatch.setenv("KERNELVAR_DATABASE_URL", f"sqlite:///{tmp_path / 'new.db'}")
    assert "No such file" in run("restore", tmp_path / "other.db")[0]
    assert run("restore", tmp_path / "backup.db")[0] == 0
    assert json.loads(run("status", "--json")[1])["feeders"] == [ok(service.get(f"{F}/status"))]


def test_only_migrate_makes_a_database(run, monkeypatch):
    for command in (["migrate", "--check"], ["token", "list"], ["status"]):
        assert "there is no database" in run(*command)[0]
    assert run("migrate")[0] == run("migrate", "--check")[0] == 0
    monkeypatch.setenv("KERNELVAR_DATABASE_URL", "mysql://user:secret@localhost/db")
    assert "must be sqlite:///FILE or postgresql://" in run("migrate")[0]
