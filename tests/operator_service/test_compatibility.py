"""What a released version wrote still opens, and what it promised still holds."""

import copy
import json
import shutil
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest
import sqlalchemy as sa
from alembic import command

from operator_service._designing.reproduce import reproduce
from operator_service._records import SiteTelemetry
from operator_service._store.backup import _advance_sequences
from operator_service._store.database import Database
from operator_service._store.migrate import VERSION_TABLE, _config
from operator_service._store.schema import MAX_ID, metadata, microseconds
from tests.operator_service.make_fixtures import FIXTURES
from tests.operator_service.support import MINUTE, NOON, Service, ok

_TICK_NUMBERS = (
    *("setpoint_kvar", "q_kvar", "q_min_kvar", "q_max_kvar"),
    *("pv_kw", "load_kw", "load_kvar", "voltage_pu"),
)
_PROSE = {"description", "summary", "title", "version", "tags"}
# Adding one of these to a schema refuses what was accepted.
_NARROWING = {
    *("required", "enum", "pattern", "additionalProperties"),
    *("minimum", "maximum", "minLength", "maxLength", "minItems", "maxItems"),
}


@pytest.fixture(params=sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)
def release(request):
    return request.param


of_first_release = pytest.mark.parametrize("release", [FIXTURES / "0.1.0"], ids=["0.1.0"])


def restricted(new, old):
    """`new` without the keys that have been added since `old`."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: restricted(new[key], old[key]) for key in new if key in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return [restricted(*pair) for pair in zip(new, old, strict=True)]
    return new


def breaks(old, new, path=()):
    """The places at which an OpenAPI document has done anything but grow."""
    last = path[-1] if path else None
    if last == "parameters":
        old, new = ({(p["in"], p["name"]): p for p in listed} for listed in (old, new))
        yield from ((*path, key) for key in new.keys() - old.keys() if new[key].get("required"))
    if isinstance(old, dict) and isinstance(new, dict):
        old, new = (s | {"enum": [s["const"]]} if "const" in s else s for s in (old, new))
        holds_names = last == "properties"
        for key in old.keys() - (set() if holds_names else {*_PROSE, "const"}):
            yield from breaks(old[key], new[key], (*path, key)) if key in new else [(*path, key)]
        if not holds_names:
            yield from ((*path, key) for key in (new.keys() - old.keys()) & _NARROWING)
    elif last in ("enum", "anyOf") or ("default" in path and isinstance(old, list) and old):
        if not all(any(not list(breaks(was, now)) for now in new) for was in old):
            yield path
    elif old > new if last == "maximum" else old != new:
        yield path


@pytest.fixture
def released_url(release, database_url, tmp_path):
    """The release's database as it left it, on either kind of server."""
    file = shutil.copyfile(release / "operator.db", tmp_path / "operator.db")
    if database_url.startswith("sqlite"):
        return f"sqlite:///{file}"
    old, new = Database(f"sqlite:///{file}"), Database(database_url)
    with closing(old), closing(new), old.read() as source, new.write() as target:
        config, tables = _config(), sa.MetaData()
        config.attributes["connection"] = target
        command.upgrade(config, source.scalar(sa.text(f"SELECT * FROM {VERSION_TABLE}")))
        tables.reflect(source, only=lambda name, _: name != VERSION_TABLE)
        for table in tables.sorted_tables:
            today = metadata.tables.get(table.name, table).c
            columns = [sa.column(c.name, today.get(c.name, c).type) for c in table.c]
            typed = sa.table(table.name, *columns)
            for row in source.execute(typed.select()).mappings():
                target.execute(typed.insert().values(**row))
        _advance_sequences(target, tables)
    return database_url


def test_its_database_opens_whole(release, released_url):
    with Service(released_url) as service:
        for path, answer in json.loads((release / "answers.json").read_text()).items():
            assert restricted(ok(service.get(path)), answer) == answer, path
        for page in ("/", "/dashboard/feeder?feeder=f", "/dashboard/inverter?feeder=f&site=a"):
            assert service.get(page).status_code == 200
        assert 'kernelvar_inverters_with_feedback{feeder="f"} 0' in service.get("/metrics").text
        again = reproduce(service.operator, "f", 1)
        assert (again.matches, again.software_then) == (True, release.name)
        assert service.design()["status"] == "published"


@of_first_release
def test_a_feeder_that_it_stopped_stays_stopped(released_url):
    with closing(Database(released_url)) as database, database.write() as connection:
        connection.exec_driver_sql("UPDATE feeders SET stopped = true")
    with Service(released_url) as service:
        assert service.signals()["stopped"]


@of_first_release
def test_the_voltages_that_its_agents_reported_count(released_url):
    with closing(Database(released_url)) as database, database.write() as connection:
        connection.exec_driver_sql("UPDATE telemetry SET voltage_pu = 1.021")
        # It copied them to its blocks long ago, without the voltage.
        connection.exec_driver_sql(f"UPDATE feeders SET telemetry_copied_at = {2 * 10**15}")
    with Service(released_url) as service:
        operator = service.operator
        service.clock.time += 10 * MINUTE
        design = operator.designs.row(service.design()["id"])
        model = operator.feeders.model(operator.feeders.get("f"))
        ticks = operator.readings.load(design.feeder_id, model, NOON, design.at, design.batch)
    assert ticks.telemetry[["q_kvar", "voltage_pu"]].to_numpy().tolist() == [[-5, 1.021]]


@of_first_release
def test_every_tick_that_it_stored_comes_back_to_the_bit(released_url):
    random, stored = np.random.default_rng(0), []
    for step in range(400):
        values = dict(zip(_TICK_NUMBERS, random.normal(0, 5, 8).tolist(), strict=True))
        values[_TICK_NUMBERS[step % 8]] = None
        time = NOON - timedelta(days=2) + step // 2 * timedelta(seconds=47, microseconds=1)
        labels = {"mode": "local", "reason": [None, "zu spät"][step % 2], "shadow": step % 3 == 0}
        version = [None, 0, MAX_ID][step % 3]
        stored.append({"time": time, "site": "ab"[step % 2], "rule_version": version})
        stored[-1] |= labels | values
    with closing(Database(released_url)) as database, database.write() as connection:
        table = sa.Table("telemetry", sa.MetaData(), autoload_with=connection)
        arrival = {"feeder_id": 1, "received_at": microseconds(NOON)}
        rows = [tick | arrival | {"time": microseconds(tick["time"])} for tick in stored]
        connection.execute(table.insert(), rows)
    with Service(released_url) as service:
        telemetry, feeder = service.operator.telemetry, service.operator.feeders.get("f")
        for _ in range(2):
            found = telemetry.between(feeder, end=NOON - timedelta(days=1))
            assert found == [SiteTelemetry(**tick) for tick in stored]
            telemetry.pack(feeder.id)


def test_the_openapi_document_has_only_grown(release, sqlite_url):
    with Service(sqlite_url) as service:
        document = ok(service.get("/openapi.json"))
    assert list(breaks(json.loads((release / "openapi.json").read_text()), document)) == []


@of_first_release
def test_the_check_tells_growth_from_breakage(release):
    old = json.loads((release / "openapi.json").read_text())

    def is_broken_by(change):
        new = copy.deepcopy(old)
        change(new["paths"], new["components"]["schemas"])
        return bool(list(breaks(old, new)))

    def parameter(paths, **more):
        paths["/v1/audit"]["get"]["parameters"].append({"in": "query", "name": "new", **more})

    assert not is_broken_by(lambda paths, _: paths.update({"/v1/new": {}}))
    assert not is_broken_by(lambda paths, _: parameter(paths))
    assert not is_broken_by(lambda _, schemas: schemas["Rule"]["properties"].update(new={}))
    assert is_broken_by(lambda _, s: s["Feeder"]["properties"]["format_version"].update(maximum=0))
    assert is_broken_by(lambda paths, _: paths["/v1/tokens"].pop("get"))
    assert is_broken_by(lambda paths, _: parameter(paths, required=True))
    assert is_broken_by(lambda _, schemas: schemas["Rule"]["properties"].pop("version"))
    assert is_broken_by(lambda _, s: s["Rule"]["properties"]["format_version"].update(const=2))
    assert is_broken_by(lambda _, schemas: schemas["Telemetry"]["required"].append("q_kvar"))
    assert is_broken_by(lambda _, schemas: schemas["Telemetry"]["properties"]["mode"]["enum"].pop())
