"""The controllers' gaps, a design's time and a rule's size, on built-in synthetic data."""

import argparse
import gzip
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from benchmarks._support import hardware, print_table
from feeder_lab._feeders import demo_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar import backtest, design_rules
from kernelvar._backtest import GroundTruth, Score, conditions_named, reported_readings

HISTORY_DAYS = 2


def row(controller: str, score: Score) -> list[object]:
    has_gap = score.gap_has_meaning and score.gap_percent is not None
    return [
        controller,
        f"{score.gap_percent:.2f}" if has_gap else "-",
        score.minutes_outside_band,
        f"{score.max_voltage_pu:.3f}",
        f"{score.loss_kwh:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", default="11-14", help="those that are scored")
    parser.add_argument("--seed", type=int, default=0, help="of the weather, loads and errors")
    arguments = parser.parse_args()
    hours, seed = arguments.hours, arguments.seed

    feeder = demo_feeder()
    day = datetime(2025, 6, 21, tzinfo=ZoneInfo(feeder.timezone))
    first = day - timedelta(days=HISTORY_DAYS)
    readings = synthetic_readings(feeder, first, (HISTORY_DAYS + 1) * 1440, seed=seed)
    print(
        f"{hardware()}.\n"
        f"The lab's feeder {feeder.name} with {len(feeder.inverters)} inverters, in closed loop on "
        f"OpenDSS, in `field` conditions.\nLoad, PV and supply are synthetic, with seed {seed}. "
        f"Hours {hours} of {day:%Y-%m-%d} are scored, after {HISTORY_DAYS} days of history.\n"
        "The gap is 0 % for `optimal`, which knows everything, and 100 % for no control.\n",
        flush=True,
    )
    result = backtest(feeder, readings, start=day, hours=hours, conditions="field", seed=seed)
    print_table(
        ["Controller", "Gap (%)", "Minutes outside the band", "Highest (pu)", "Losses (kWh)"],
        (row(*entry) for entry in result.scores.items()),
    )
    for note in result.notes:
        print(f"Note: {note}\n")

    truth = GroundTruth(feeder, conditions_named("field"), seed)
    reported = reported_readings(truth, readings)
    began = time.perf_counter()
    rules = design_rules(feeder, reported, day + timedelta(hours=12)).rules.values()
    seconds = time.perf_counter() - began
    largest = max(len(gzip.compress(rule.model_dump_json().encode())) for rule in rules)
    print_table(
        ["Inverters", "Design at noon, with calibration (s)", "Largest rule (kB gzipped)"],
        [[len(rules), f"{seconds:.1f}", f"{largest / 1000:.1f}"]],
    )


if __name__ == "__main__":
    main()
