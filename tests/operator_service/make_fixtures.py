"""Keeps this version's database and OpenAPI document, which every later version must honour.

Run `python -m tests.operator_service.make_fixtures` before a release. It replaces the files of
the version in pyproject.toml, and leaves those of earlier versions.
"""

import json
import tempfile
from importlib.metadata import version
from pathlib import Path

from operator_service._store.backup import back_up
from tests.operator_service.support import (
    INVERTERS,
    MINUTE,
    NOON,
    F,
    Service,
    feeder_file,
    history,
    iso,
    issue,
    ok,
)

FIXTURES = Path(__file__).with_name("fixtures")
_PARTS = ("status", "readings", "flows", "voltages", "telemetry", "inverters", "designs")
_PATHS = (
    *("/v1/tokens", "/v1/audit", F),
    *(f"{F}/{part}" for part in (*_PARTS, "designs/1/rules")),
    *(f"{F}/inverters/{site}/{part}" for site in INVERTERS for part in ("rule", "signals")),
)


def _use_every_table(service):
    ok(service.put(F, json=feeder_file(design={"method": "paper-linear"}, voltage_meters=["0"])))
    flows = [{"time": iso(NOON - MINUTE), "line": "l0", "flow_kw": -12.5}]
    voltages = [{"time": iso(NOON - MINUTE), "bus": "0", "voltage_pu": 1.002}]
    batch = history(minutes=15) | {"flows": flows, "voltages": voltages}
    ok(service.post(f"{F}/readings", json=batch))
    issue(service, "agent", "f", "a")
    service.tick("a", setpoint_kvar=-5, q_kvar=-5, pv_kw=20, load_kw=8, load_kvar=3)
    design = service.design()
    service.design(at="2020-01-01")
    ok(service.post(f"{F}/rollback", json={"design": design["id"]}))
    # The design has packed the first tick, and this one stays as it arrived.
    service.tick("b", mode="fallback", curve="tuned", guard="high", voltage_pu=1.051, rule_format=2)


def main():
    folder = FIXTURES / version("kernelvar")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, Service(f"sqlite:///{scratch}/db") as service:
        _use_every_table(service)
        (folder / "operator.db").unlink(missing_ok=True)
        back_up(service.operator.database, folder / "operator.db")
        answers = {path: ok(service.get(path)) for path in _PATHS}
        (folder / "answers.json").write_text(json.dumps(answers) + "\n")
        document = ok(service.get("/openapi.json"))
        (folder / "openapi.json").write_text(json.dumps(document) + "\n")
    print(f"Wrote {folder}")


if __name__ == "__main__":
    main()
