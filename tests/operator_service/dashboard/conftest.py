import pytest

from tests.operator_service.support import Service, set_up_feeder


@pytest.fixture
def operator(sqlite_url):
    """An operator with feeder f and its readings, where the kind of database does not matter."""
    with Service(sqlite_url) as client:
        set_up_feeder(client)
        yield client
