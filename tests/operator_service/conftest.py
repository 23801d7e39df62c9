import pytest

from tests.operator_service.postgres import Postgres
from tests.operator_service.support import Service, set_up_feeder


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


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request):
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture
def service(database_url):
    """An operator on each database, with feeder f and three hours of its readings."""
    with Service(database_url) as client:
        set_up_feeder(client)
        yield client
