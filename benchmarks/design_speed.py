"""Time and memory of the whole default design, calibration included, and of one evaluation."""

import argparse
import gzip
import statistics
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta

from benchmarks._support import hardware, peak_memory_mb, print_table
from feeder_lab._feeders import random_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar import Readings, design_rules
from kernelvar._backtest.conditions import GroundTruth, conditions_named
from kernelvar._backtest.simulated_readings import reported_readings
from kernelvar._design.history import history_start
from shared._rule import Evaluator

NOON = datetime(2024, 6, 10, 12, tzinfo=UTC)


def history(inverters: int, voltages: bool) -> Readings:
    feeder = random_feeder(inverters, inverters)
    start = history_start(feeder, NOON)
    true = synthetic_readings(feeder, start, (NOON - start) // timedelta(minutes=1))
    return (
        reported_readings(GroundTruth(feeder, conditions_named("field")), true)
        if voltages
        else true
    )


def design(inverters: int, readings: Readings) -> list[object]:
    feeder = random_feeder(inverters, inverters)
    began = time.perf_counter()
    made = design_rules(feeder, readings, NOON)
    seconds = time.perf_counter() - began
    rules = made.rules.values()
    largest = max(len(gzip.compress(rule.model_dump_json().encode())) for rule in rules)
    evaluator = Evaluator(next(iter(rules)))
    inputs = dict.fromkeys(evaluator.inputs, 1.0)
    runs_s = timeit.repeat(lambda: evaluator.kvar(inputs), number=1000, repeat=21)
    evaluation_us = 1000 * statistics.median(runs_s)
    return [
        inverters,
        inverters - len(made.report.without_feedback),
        (NOON - history_start(feeder, NOON)).days,
        f"{seconds:.1f}",
        round(peak_memory_mb()),
        f"{largest / 1000:.1f}",
        round(evaluation_us),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inverters", nargs="+", type=int, default=[10, 30, 100, 300, 1000])
    parser.add_argument("--no-voltages", action="store_true", help="so no calibration or feedback")
    arguments = parser.parse_args()
    print(f"{hardware()}\n")
    headings = ["Inverters", "With feedback", "Days of history", "Design (s)", "Peak memory (MB)"]
    # A process for each step, so that each design has its own peak.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        rows = (
            pool.submit(
                design, n, pool.submit(history, n, not arguments.no_voltages).result()
            ).result()
            for n in arguments.inverters
        )
        print_table([*headings, "Largest rule (kB gzipped)", "Evaluation (µs)"], rows)


if __name__ == "__main__":
    main()
