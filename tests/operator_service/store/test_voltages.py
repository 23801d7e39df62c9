"""Voltages go in, come back, and reach designs and agents. On both databases."""

import pytest

from operator_service._store import blocks
from operator_service._store.backup import back_up, restore
from operator_service._store.database import Database
from tests.operator_service.support import (
    MINUTE,
    NOON,
    F,
    ManualClock,
    Service,
    all_pages,
    feeder_file,
    iso,
    ok,
)
from tests.operator_service.voltages import measure, metered_file, send

pytestmark = pytest.mark.slow


@pytest.fixture
def service(database_url):
    with Service(database_url) as client:
        ok(client.put(F, json=metered_file()))
        yield client


def for_design(service):
    """The readings that a design would be given now."""
    operator = service.operator
    operator.telemetry.pack(operator.feeders.get("f").id)
    feeder = operator.feeders.get("f")
    blocks.merge(operator.database, feeder.id)
    model = operator.feeders.model(feeder)
    return operator.readings.load(feeder.id, model, NOON - 600 * MINUTE, NOON, feeder.batch)


def test_voltages_come_back_as_sent_and_outlive_a_backup(service, tmp_path):
    times = [iso(NOON - back * MINUTE) for back in (70, 2, 1)]
    sites = [{"time": time, "site": "d", "load_kw": 3, "voltage_pu": 1.02} for time in times]
    buses = [{"time": time, "bus": "0", "voltage_pu": 1.03} for time in times]
    receipt = ok(service.post(f"{F}/readings", json={"readings": sites, "voltages": buses}))
    assert receipt["stored"] == 6
    sites[1]["voltage_pu"], buses[1]["voltage_pu"] = 0.99, 0.98
    late = {"time": times[1], "site": "d", "voltage_pu": 0.99}
    ok(service.post(f"{F}/readings", json={"readings": [late], "voltages": buses[1:2]}))
    assert for_design(service).voltages["voltage_pu"].tolist() == [1.03, 0.98, 1.03]

    back_up(service.operator.database, tmp_path / "backup.db")
    database = Database(url := f"sqlite:///{tmp_path / 'restored.db'}")
    restore(database, tmp_path / "backup.db", ManualClock(), "test")
    database.close()
    with Service(url) as restored:
        for client in (service, restored):
            assert all_pages(client, f"{F}/readings?limit=2", "readings") == sites
            assert all_pages(client, f"{F}/voltages?limit=2&bus=0", "voltages") == buses
            assert all_pages(client, f"{F}/voltages?bus=1", "voltages") == []


def test_volts_and_files_are_stored_in_per_unit(service):
    early, late = iso(NOON - 2 * MINUTE), iso(NOON - MINUTE)
    volts = {"readings": [{"time": early, "site": "d", "voltage_v": 244.8}]}
    ok(service.post(f"{F}/readings?nominal_voltage=d=240", json=volts))
    table = f"time,site,load_kw,voltage_v\n{late},d,3,227.7\n"
    ok(service.post(f"{F}/readings?nominal_voltage=230", content=table))
    ok(service.post(f"{F}/readings", content=f"time,bus,voltage_pu\n{late},0,1.03\n"))
    for part, expected in (("readings", [1.02, 0.99]), ("voltages", [1.03])):
        stored = ok(service.get(f"{F}/{part}"))[part]
        assert [row["voltage_pu"] for row in stored] == pytest.approx(expected)


def test_a_bus_counts_only_while_it_has_a_meter(service):
    batch = {"voltages": [{"time": iso(NOON - MINUTE), "bus": "0", "voltage_pu": 1.03}]}
    ok(service.post(f"{F}/readings", json=batch))
    ok(service.put(F, json=feeder_file()))
    refusal = service.post(f"{F}/readings", json=batch)
    assert (refusal.status_code, "voltage_meters" in refusal.text) == (422, True)
    assert for_design(service).voltages.empty
    assert ok(service.get(f"{F}/voltages"))["voltages"] == batch["voltages"]
    ok(service.put(F, json=metered_file()))
    assert len(for_design(service).voltages) == 1


def test_a_ticks_voltage_stays_with_its_vars_however_the_copy_is_cut(service):
    expected = []
    for back in range(20, 0, -1):
        service.clock.time = NOON - back * MINUTE
        for number, site in enumerate("abc"):
            expected.append([site, number - back, 1 + back / 1000])
            service.tick(site, q_kvar=number - back, voltage_pu=1 + back / 1000)
        if back == 13:
            for_design(service)
    found = for_design(service).telemetry[["site", "q_kvar", "voltage_pu"]]
    assert found.to_numpy().tolist() == expected


def test_old_voltages_are_pruned(database_url):
    keep = {"keep_readings_days": 1, "keep_designs_days": 1, "design_period_s": 86_400}
    with Service(database_url, **keep) as service:
        ok(service.put(F, json=metered_file(design={"history_days": 1})))
        send(service, *measure(minutes=3))
        assert len(ok(service.get(f"{F}/voltages"))["voltages"]) == 3
        for _ in range(3):
            service.clock.time += 1440 * MINUTE
            service.design()
        assert ok(service.get(f"{F}/voltages"))["voltages"] == []
