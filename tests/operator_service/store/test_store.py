"""What is stored comes back, and what is old goes. On both databases."""

import re
from datetime import timedelta

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from operator_service._designing.reproduce import reproduce
from operator_service._errors import ConflictError, SchemaError
from operator_service._store import blocks, schema
from operator_service._store.backup import back_up, restore
from operator_service._store.database import Database
from operator_service._store.migrate import migrate
from shared._errors import InputError
from tests.operator_service.support import (
    MINUTE,
    NOON,
    F,
    ManualClock,
    Service,
    all_pages,
    feeder_file,
    history,
    iso,
    issue,
    ok,
    set_up_feeder,
)

_reading = st.fixed_dictionaries(
    {
        "time": st.sampled_from([iso(NOON - m * MINUTE) for m in (0, 1, 60, 61, 5000)]),
        "site": st.sampled_from("abd"),
        "load_kw": st.floats(-1e3, 1e3),
    },
    optional={"pv_kw": st.floats(0, 50), "interval_s": st.just(900)},
)


def count_rows(service, table):
    with service.operator.database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(table))


def test_migrations_make_the_tables_that_the_code_declares(database_url):
    database = Database(database_url)
    assert migrate(database) == migrate(database)
    ours = {"include_name": lambda name, kind, _: kind != "table" or name in schema.metadata.tables}
    with database.read() as connection:
        context = MigrationContext.configure(connection, opts=ours)
        assert compare_metadata(context, schema.metadata) == []
    with database.write() as connection:
        connection.exec_driver_sql("UPDATE kernelvar_version SET version_num = '9999'")
    with pytest.raises(SchemaError, match="newer Kernelvar"):
        migrate(database)
    database.close()


@pytest.mark.slow
@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.lists(_reading, max_size=8), st.booleans()), max_size=5))
def test_pages_hold_the_last_value_sent_of_every_field(service, batches):
    name = f"g{count_rows(service, schema.feeders)}"
    ok(service.put(f"/v1/feeders/{name}", json=feeder_file()))
    expected = {}
    for rows, then_merge in batches:
        ok(service.post(f"/v1/feeders/{name}/readings", json={"readings": rows}))
        for row in rows:
            expected.setdefault((row["time"], row["site"], row.get("interval_s", 0)), {}).update(
                row
            )
        if then_merge:
            blocks.merge(service.operator.database, service.operator.feeders.get(name).id)
    stored = all_pages(service, f"/v1/feeders/{name}/readings?limit=3", "readings")
    assert stored == [expected[key] for key in sorted(expected)]


def test_readings_are_selected_by_time_and_site(service):
    sent = history()["readings"]
    ok(service.post(f"{F}/readings", json={"readings": sent}))
    assert all_pages(service, f"{F}/readings?limit=500", "readings") == sent
    for span in (
        "from=2026-06-21T11:00:00Z&to=2026-06-21T11:02:00Z",
        "from=2026-06-21T13:00:00+02:00&to=2026-06-21T13:02:00%2B02:00",
        "from=2026-06-21T05:00&to=2026-06-21 05:02",
    ):
        assert all_pages(service, f"{F}/readings?{span}&limit=3", "readings") == sent[480:488]
    assert all_pages(service, f"{F}/readings?site=b&limit=100", "readings") == sent[1::4]
    for query in ("limit=10001", "from=soon", "after=x", "from=2026-06-22&to=2026-06-21"):
        assert service.get(f"{F}/readings?{query}").status_code == 422


@pytest.mark.slow
def test_telemetry_is_kept_once_and_a_backlog_does_not_hide_the_newest(service):
    for site in "ab":
        service.tick(site, mode="local")
        service.tick(site, mode="local")
        service.tick(site, time=iso(NOON - MINUTE), mode="fallback")
    ticks = all_pages(service, f"{F}/telemetry?limit=1", "telemetry")
    assert [tick["site"] + tick["mode"] for tick in ticks] == [
        *("afallback", "bfallback", "alocal", "blocal")
    ]
    modes = ok(service.get(f"{F}/status"))["agents"]
    assert modes == {"rule": 0, "local": 2, "fallback": 0, "shadow": 0, "offline": 0, "unseen": 1}


@pytest.mark.slow
def test_load_behind_a_net_meter_comes_from_the_agents_telemetry(service):
    """The same design from net readings and telemetry as from load and PV."""
    service.design()
    expected = service.rule()
    ok(service.put("/v1/feeders/net", json=feeder_file()))
    rows, ticks = [], []
    for row in history()["readings"]:
        if row["site"] == "a":
            q_kvar = -12.0
            net = {"net_kw": row["load_kw"] - row["pv_kw"], "net_kvar": row["load_kvar"] - q_kvar}
            measured = {"pv_kw": row["pv_kw"], "q_kvar": q_kvar, "setpoint_kvar": q_kvar}
            ticks.append({"time": row["time"], "mode": "rule", **measured})
            row = {"time": row["time"], "site": "a", **net}
        rows.append(row)
    ok(service.post("/v1/feeders/net/readings", json={"readings": rows}))
    ok(service.post("/v1/feeders/net/inverters/a/telemetry", json={"telemetry": ticks}))
    ok(service.post("/v1/feeders/net/designs?wait_s=0"))
    service.run_designs()
    rule = ok(service.get("/v1/feeders/net/inverters/a/rule"))
    assert "load_kw" not in rule["inputs"]  # its agent does not measure the load
    for name, offset in zip(rule["inputs"], rule["offset"], strict=True):
        assert offset == pytest.approx(expected["offset"][expected["inputs"].index(name)])


@pytest.mark.slow
def test_retention_levels_off_and_spares_what_designs_need(database_url):
    keep = {f"keep_{what}_days": 2 for what in ("readings", "telemetry", "designs")}
    tables = (schema.blocks, schema.tick_blocks, schema.designs, schema.rules)
    with Service(database_url, design_period_s=86_400, **keep) as service:
        ok(service.put(F, json=feeder_file(design={"history_days": 1.5})))
        sizes = []
        for day in range(8):
            service.clock.time = NOON + timedelta(days=day)
            ok(service.post(f"{F}/readings", json=history(service.clock.now(), 60, seed=day)))
            service.tick("a", pv_kw=3)
            assert service.design()["status"] == "published"
            sizes.append([count_rows(service, table) for table in tables])
        assert sizes[0] < sizes[5] == sizes[6] == sizes[7]
        oldest = all_pages(service, f"{F}/designs", "designs")[-1]
        assert oldest["at"] == iso(NOON + timedelta(days=5))
        assert reproduce(service.operator, "f", oldest["id"]).identical


@pytest.mark.slow
def test_retention_keeps_the_rules_of_a_rollback(database_url):
    with Service(database_url, keep_designs_days=1, design_period_s=86_400) as service:
        set_up_feeder(service)
        ok(service.post(f"{F}/rollback", json={"design": service.design()["id"]}))
        held = service.rule()["a"]
        for _ in range(3):
            service.clock.time += timedelta(days=2)
            service.schedule()
            service.run_designs()
        assert service.rule()["a"] == held


@pytest.mark.slow
def test_deleting_a_feeder_takes_all_of_it_and_nothing_else(service):
    tables = [schema.rules, *(t for t in schema.metadata.sorted_tables if "feeder_id" in t.c)]
    service.tick("a")
    service.design()
    before, rule = [count_rows(service, table) for table in tables], service.rule()
    set_up_feeder(service, "g")
    agent, path = issue(service, "agent", "g", "a"), "/v1/feeders/g"
    tick = {"time": iso(NOON), "mode": "rule"}
    ok(service.post(f"{path}/inverters/a/telemetry", json={"telemetry": [tick]}))
    ok(service.post(f"{path}/designs?wait_s=0"))
    service.run_designs()
    assert service.delete(path).status_code == 409

    ok(service.post(f"{path}/stop"))
    ok(service.post(f"{path}/designs?wait_s=0"))
    service.run_designs(meanwhile=lambda: service.delete(path))
    assert service.get(path).status_code == 404
    assert [count_rows(service, table) for table in tables] == before
    assert service.rule() == rule
    assert ok(service.get("/v1/audit"))["audit"][0]["action"] == "delete-feeder"
    assert service.put(path, json=feeder_file()).status_code == 201
    assert service.get(f"{path}/inverters/a/signals", headers=agent).status_code == 401


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sqlite", "postgres"])
def test_a_backup_restores_into_either_database(service, target, request, tmp_path):
    design, agent = service.design(), issue(service, "agent", "f", "a")
    ticks = [{"time": iso(NOON - n * MINUTE), "mode": "rule"} for n in range(700)]
    for site in "ab":
        ok(service.post(f"{F}/inverters/{site}/telemetry", json={"telemetry": ticks}))
    unfinished = ok(service.post(f"{F}/designs?wait_s=0"))
    file = tmp_path / "back up?.db"
    assert back_up(service.operator.database, file)["tick_blocks"] == 2 * 13
    with pytest.raises(InputError, match="exists already"):
        back_up(service.operator.database, file)
    with pytest.raises(ConflictError, match="not empty"):
        restore(service.operator.database, file, ManualClock(), "test")

    url = f"sqlite:///{tmp_path / 'new.db'}"
    if target == "postgres":
        url = request.getfixturevalue("postgres").new_database()
    database = Database(url)
    restore(database, file, ManualClock(), "test")
    database.close()
    with Service(url) as restored:
        for path in ("", "/readings", "/telemetry?limit=2000", f"/designs/{design['id']}"):
            assert ok(restored.get(F + path)) == ok(service.get(F + path))
        assert ok(restored.get(f"{F}/inverters/a/rule", headers=agent)) == service.rule()
        assert ok(restored.get(f"{F}/designs/{unfinished['id']}"))["status"] == "failed"
        assert reproduce(restored.operator, "f", design["id"]).identical
        set_up_feeder(restored, "g")
        issue(restored, "viewer")
        assert restored.design()["version"] > design["version"]


@pytest.mark.slow
def test_a_damaged_backup_is_named_and_nothing_is_made(sqlite_url, tmp_path):
    whole, target = tmp_path / "whole.db", Database(f"sqlite:///{tmp_path / 'new.db'}")
    with Service(sqlite_url) as service:
        back_up(service.operator.database, whole)
    for content in (b"", b"time,site\n" * 100, whole.read_bytes()[:20_000]):
        (file := tmp_path / "bad.db").write_bytes(content)
        with pytest.raises(InputError, match=re.escape(f"{file} is damaged")):
            restore(target, file, ManualClock(), "test")
    assert not target.path.exists()
