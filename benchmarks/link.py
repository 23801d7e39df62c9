"""Bytes between an agent and its operator in a day, on the wire with TLS.

Real agents tick every 30 s on an accelerated clock, with noisy readings of a midday and designed
rules that are published anew every 30 minutes. A relay counts TCP's payload both ways, handshakes
included, and the kernel counts the packets. The certificate is a single small one. "With TCP/IP"
adds 52 bytes a packet: IPv4, and TCP with timestamps.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._support import hardware, print_table
from feeder_lab._feeders import demo_feeder
from feeder_lab._synthetic import synthetic_profiles
from kernelvar._feeder import dump_feeder
from kernelvar._grid import PowerFlow
from tests.release import RELEASE, unpack_release

_ROOT = Path(__file__).parents[1]
_HEADER_BYTES = 52
_PAST_MINUTES, _FUTURE_MINUTES = 1440, 120
_FIELDS = ("load_kw", "load_kvar", "pv_kw", "voltage_pu")


def sample() -> dict[str, Any]:
    """The demo's feeder, with its sites' rows for each minute before and after a late morning."""
    feeder, random = demo_feeder(), np.random.default_rng(0)
    start = datetime(2026, 6, 20, 17, tzinfo=UTC)
    profiles = synthetic_profiles(feeder, start, _PAST_MINUTES + _FUTURE_MINUTES)
    flow, minutes, supply_pu = PowerFlow(feeder), [], 1.0
    for load, kvar, pv in zip(profiles.load_kw, profiles.load_kvar, profiles.pv_kw, strict=True):
        supply_pu += random.normal(0.03 * (1 - supply_pu), 0.0013)
        voltage = flow.solve(pv - load, -kvar, supply_pu=supply_pu).site_voltage_pu
        values = np.column_stack([load, kvar, pv, random.normal(voltage, 5e-4)]).round(4).tolist()
        rows = zip(feeder.sites, values, strict=True)
        minutes.append([dict(zip(_FIELDS, x, strict=True), site=site.id) for site, x in rows])
    document = json.loads(dump_feeder(feeder.model_copy(update={"voltage_meters": ()})))
    return {
        "feeder": {name: value for name, value in document.items() if name != "voltage_meters"},
        "kva": {site: inverter.kva for site, inverter in feeder.inverters.items()},
        "past": minutes[:_PAST_MINUTES],
        "future": minutes[_PAST_MINUTES:],
    }


def run(tree: Path, file: Path, minutes: int, speed: float) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks._link_run", file, str(minutes), str(speed)]
        path = os.pathsep.join(map(str, (tree, _ROOT)))
        output = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": path})
    return json.loads(output)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--minutes", type=int, default=60, help="simulated; a multiple of 30")
    options.add_argument("--speed", type=float, default=40)
    options.add_argument("--against", default=RELEASE, metavar="COMMIT")
    given = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "sample.json")
        file.write_text(json.dumps(sample()))
        trees = {given.against: unpack_release(Path(folder), given.against), "this": _ROOT}
        results = {
            name: run(tree, file, given.minutes, given.speed) for name, tree in trees.items()
        }

    def row(kind: str, version: str) -> list[str]:
        own, old = results[version][kind], results[given.against][kind]
        wire, old_wire = (each["bytes"] + _HEADER_BYTES * each["packets"] for each in (own, old))
        return [
            *(kind, version),
            f"{own['bytes'] / 1e6:.2f} ({own['bytes'] / old['bytes']:.1%})",
            f"{wire / 1e6:.2f} ({wire / old_wire:.1%})",
            *(f"{own[name]:,.0f}" for name in ("packets", "connections", "ticks", "rule_bytes")),
            f"{own['on_rule']:.0%}",
            str(own["behind_s"]),
        ]

    print(f"{hardware()}. For each agent and day, from {given.minutes} minutes.\n")
    headings = ["Inputs", "Version", "MB", "With TCP/IP", "Packets", "Connections", "Ticks stored"]
    headings += ["Cached rule, bytes", "On its rule", "Oldest newest tick, s"]
    print_table(headings, (row(kind, version) for kind in ("local", "remote") for version in trees))


if __name__ == "__main__":
    main()
