"""Import time and the linear model's error for each OpenDSS model, and one large design."""

import argparse
import time
from datetime import timedelta

from benchmarks._support import hardware, peak_memory_mb, print_table, reference_folder
from benchmarks.feeders import FIRST_DAY, HISTORY_DAYS, MODELS, measured_feeder, measured_profiles
from kernelvar._design.designer import design_rules
from kernelvar._feeder.feeder_file import dump_feeder
from kernelvar._grid.summary import CHECK_POINTS, check_feeder
from kernelvar._importers.reader import read_feeder


def design_row(name: str) -> list[object]:
    """With an inverter at every load. The time includes building the linear model."""
    feeder = measured_feeder(name, pv_share=1.0)
    readings = measured_profiles(feeder, HISTORY_DAYS).readings(feeder)
    started = time.perf_counter()
    design = design_rules(feeder, readings, FIRST_DAY.to_pydatetime() + timedelta(hours=37))
    seconds = time.perf_counter() - started
    return [name, len(design.rules), f"{seconds:.1f}", f"{peak_memory_mb():.0f}"]


def import_row(name: str, points: int) -> list[object]:
    started = time.perf_counter()
    feeder = read_feeder(reference_folder() / "feeders" / MODELS[name])
    size_kb = len(dump_feeder(feeder)) // 1000
    seconds = time.perf_counter() - started
    report = check_feeder(feeder, points)
    errors = (f"{report['voltage_error_pu'][figure]:.5f}" for figure in ("median", "max"))
    return [name, report["nodes"], report["sites"], f"{seconds:.1f}", size_kb, *errors]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--points", type=int, default=CHECK_POINTS, help="for the error")
    options = parser.parse_args()
    print(f"{hardware()}\n")
    # First, so that the peak memory is the design's.
    headings = ["Feeder", "Inverters", "Design (s)", "Peak memory (MB)"]
    print_table(headings, [design_row(options.feeders[-1])])
    headings = ["Feeder", "Nodes", "Sites", "Import (s)", "File (kB)"]
    print_table(
        [*headings, "Median error (pu)", "Max error (pu)"],
        (import_row(name, options.points) for name in options.feeders),
    )


if __name__ == "__main__":
    main()
