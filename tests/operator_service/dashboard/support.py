from unittest.mock import Mock

from fastapi.testclient import TestClient

from operator_service._monitoring.inspector import inspect_due
from tests.browsing import Document
from tests.operator_service.processes import ADMIN_TOKEN
from tests.operator_service.support import ok

FEEDER_PAGE = "/dashboard/feeder?feeder=f"


def read(client, path, status=200):
    response = client.get(path)
    assert response.status_code == status, response.text
    return Document(response.text)


def inspect_all(service):
    """What a served operator does each minute, without its rests."""
    inspect_due(service.operator, Mock(wait=lambda _: False))


def new_token(service, role, **scope):
    return ok(service.post("/v1/tokens", json={"role": role, **scope}))


def signed_in(service, token=ADMIN_TOKEN):
    """A client that has a session and no bearer token."""
    client = TestClient(service.app)
    assert client.post("/dashboard/sign-in", data={"token": token}).status_code == 200
    return client


def form_of(client):
    return {"csrf_token": read(client, "/").fields["csrf_token"]}
