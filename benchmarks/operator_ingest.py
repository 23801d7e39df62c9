"""Readings stored a second, and the time of a design, with a week's history and with ten."""

import json
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

from benchmarks._support import hardware, print_table
from benchmarks.operator_rig import Rig, Sample, new_rig, parse, parser
from operator_service._store import blocks
from tests.operator_service.processes import OperatorProcess

SITES, INVERTERS, BATCH_ROWS, SENDERS = 100, 30, 1000, 2
PATH = "/v1/feeders/f"


def store_history(rig: Rig, sample: Sample, days: int, multiple: int) -> float:
    """Returns the bytes that a reading takes."""
    empty = rig.stored_bytes()
    feeder = rig.add_feeder("f", sample)
    for back in range(1, multiple):
        keys = sample.rows.keys.copy()
        keys[0] -= back * days * 86_400
        rig.add_blocks(feeder, blocks.pack(replace(sample.rows, keys=keys)), sample.end)
    return (rig.stored_bytes() - empty) / (multiple * len(sample.rows))


def design_s(server: OperatorProcess) -> float:
    design = server.admin.post(f"{PATH}/designs?wait_s=120").raise_for_status().json()
    if design["status"] != "published":
        raise SystemExit(f"The design is {design['status']}: {design['cause']}")
    return float(design["duration_s"])


def readings_per_s(server: OperatorProcess, sample: Sample, batches: int) -> float:
    """Each reading is new: they lie a second apart, between those of the history."""
    times_each = BATCH_ROWS // SITES
    seconds = [second for second in range(2 * batches * times_each) if second % 60]
    rows = [
        row
        for second in seconds[: batches * times_each]
        for row in sample.batch(sample.end - timedelta(seconds=second), second)
    ]
    bodies = [
        json.dumps({"readings": rows[first : first + BATCH_ROWS]}).encode()
        for first in range(0, len(rows), BATCH_ROWS)
    ]

    def send(body: bytes) -> int:
        response = server.admin.post(f"{PATH}/readings", content=body)
        return int(response.raise_for_status().json()["stored"])

    started = time.perf_counter()
    with ThreadPoolExecutor(SENDERS) as pool:
        stored = sum(pool.map(send, bodies))
    return stored / (time.perf_counter() - started)


def measure(database: str, days: int, multiple: int, batches: int) -> list[object]:
    sample = Sample(SITES, INVERTERS, days)
    with new_rig(database) as rig:
        reading_bytes = store_history(rig, sample, days, multiple)
        with rig.serve(rate_limit_per_s=0) as server:
            design_s(server)  # starts the design process
            median_s = statistics.median(design_s(server) for _ in range(3))
            rate = readings_per_s(server, sample, batches)
    history = f"{multiple * days} days, {multiple * len(sample.rows):,} readings"
    return [history, f"{rate:,.0f}", f"{median_s:.2f}", f"{reading_bytes:.1f}"]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--days", type=int, default=7, help="the shorter history")
    options.add_argument("--batches", type=int, default=300)
    given = parse(options)
    print(f"{SITES} sites, {INVERTERS} inverters, JSON batches of {BATCH_ROWS:,}, {given.database}")
    print(f"{hardware()}\n")
    print_table(
        ("History", "Readings stored a second", "Design (s)", "Bytes a reading"),
        (measure(given.database, given.days, multiple, given.batches) for multiple in (1, 10)),
    )


if __name__ == "__main__":
    main()
