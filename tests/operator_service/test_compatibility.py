"""What a released version wrote still opens, and what it promised still holds."""

import copy
import json
import shutil

import pytest

from operator_service._designing.reproduce import reproduce
from tests.operator_service.make_fixtures import FIXTURES
from tests.operator_service.support import Service, ok

_PROSE = {"description", "summary", "title", "version", "tags"}
# Adding one of these to a schema refuses what was accepted.
_NARROWING = {
    *("required", "enum", "pattern", "additionalProperties"),
    *("minimum", "maximum", "minLength", "maxLength", "minItems", "maxItems"),
}


@pytest.fixture(params=sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)
def release(request):
    return request.param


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
        holds_names = last == "properties"
        for key in old.keys() - (set() if holds_names else _PROSE):
            yield from breaks(old[key], new[key], (*path, key)) if key in new else [(*path, key)]
        if not holds_names:
            yield from ((*path, key) for key in (new.keys() - old.keys()) & _NARROWING)
    elif last in ("enum", "anyOf"):
        if not all(any(not list(breaks(was, now)) for now in new) for was in old):
            yield path
    elif old != new:
        yield path


def test_its_database_opens_whole(release, tmp_path):
    database = shutil.copyfile(release / "operator.db", tmp_path / "operator.db")
    with Service(f"sqlite:///{database}") as service:
        for path, answer in json.loads((release / "answers.json").read_text()).items():
            assert restricted(ok(service.get(path)), answer) == answer, path
        assert reproduce(service.operator, "f", 1).status == "published"
        assert service.design()["status"] == "published"


def test_the_openapi_document_has_only_grown(release, sqlite_url):
    with Service(sqlite_url) as service:
        document = ok(service.get("/openapi.json"))
    assert list(breaks(json.loads((release / "openapi.json").read_text()), document)) == []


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
    assert is_broken_by(lambda paths, _: paths["/v1/tokens"].pop("get"))
    assert is_broken_by(lambda paths, _: parameter(paths, required=True))
    assert is_broken_by(lambda _, schemas: schemas["Rule"]["properties"].pop("version"))
    assert is_broken_by(lambda _, schemas: schemas["Telemetry"]["required"].append("q_kvar"))
    assert is_broken_by(lambda _, schemas: schemas["Telemetry"]["properties"]["mode"]["enum"].pop())
