import shutil

import pytest

from tests.operator_service.postgres import Postgres
from tests.operator_service.support import F, Service, ok, set_up_feeder
from tests.operator_service.voltages import measure, metered_file, send


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'operator.db'}"


@pytest.fixture
def postgres_url(postgres):
    return postgres.new_database()


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def database_url(request):
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture
def service(database_url):
    """An operator on each database, with feeder f and three hours of its readings."""
    with Service(database_url) as client:
        set_up_feeder(client)
        yield client


@pytest.fixture(scope="session")
def closed_loop_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("closed-loop") / "operator.db"
    with Service(f"sqlite:///{file}") as client:
        ok(client.put(F, json=metered_file()))
        batch, ticks = measure(metered_file(r_ohm=0.8))
        for tick in ticks["b"]:
            tick["voltage_pu"] += 0.02
        send(client, batch, ticks, c={"rule_format": 1})
        client.design()
    return file


@pytest.fixture
def closed_loop(closed_loop_file, tmp_path):
    """An operator whose design 1 has feedback.

    The lines have twice the file's resistance, b's sensor reads high, and c's agent is old.
    """
    with Service(f"sqlite:///{shutil.copy(closed_loop_file, tmp_path)}") as client:
        yield client
