"""Time and memory of the whole default design, of a day's backtest, and of one evaluation."""

import argparse
import gzip
import statistics
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta

from benchmarks._support import hardware, peak_memory_mb, print_table
from benchmarks.quality import load
from feeder_lab._feeders import random_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar import backtest, design_rules
from kernelvar._design.designer import history_start
from shared._rule import Evaluator

NOON = datetime(2024, 6, 10, 12, tzinfo=UTC)


def design(inverters: int) -> list[object]:
    feeder = random_feeder(inverters, inverters)
    start = history_start(feeder, NOON)
    readings = synthetic_readings(feeder, start, (NOON - start) // timedelta(minutes=1))
    began = time.perf_counter()
    rules = design_rules(feeder, readings, NOON).rules.values()
    seconds = time.perf_counter() - began
    largest = max(len(gzip.compress(rule.model_dump_json().encode())) for rule in rules)
    evaluator = Evaluator(next(iter(rules)))
    inputs = dict.fromkeys(evaluator.inputs, 1.0)
    runs_s = timeit.repeat(lambda: evaluator.kvar(inputs), number=1000, repeat=21)
    evaluation_us = 1000 * statistics.median(runs_s)
    return [
        inverters,
        (NOON - start).days,
        f"{seconds:.1f}",
        round(peak_memory_mb()),
        f"{largest / 1000:.1f}",
        round(evaluation_us),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inverters", nargs="+", type=int, default=[10, 30, 100, 300, 1000])
    arguments = parser.parse_args()
    print(f"{hardware()}\n")
    headings = ["Inverters", "Days of history", "Design (s)", "Peak memory (MB)"]
    # A process for each size, so that each has its own peak.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        rows = pool.map(design, arguments.inverters)
        print_table([*headings, "Largest rule (kB gzipped)", "Evaluation (µs)"], rows)
    began = time.perf_counter()
    backtest(*load("ieee123"), start="2023-06-27", hours="11-18", controllers=["rules"])
    print(f"One day's backtest of rules on ieee123: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    main()
