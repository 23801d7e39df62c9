"""Time and memory of reading and aligning, at multiples of the ieee123 case's readings.

python -m benchmarks.readings_scale [--multiples 1,2,5,10]
"""

import argparse
import gzip
import multiprocessing
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from pathlib import Path

from benchmarks._support import hardware, peak_memory_mb, print_table, reference_folder
from kernelvar import read_feeder
from kernelvar._readings.reader import read_readings
from kernelvar._snapshots.alignment import align


def write_weeks(case: Path, weeks: int, path: Path) -> None:
    """The case's week, over and over."""
    header, body = gzip.decompress((case / "readings.csv.gz").read_bytes()).split(b"\n", 1)
    days = sorted(set(re.findall(rb"\d{4}-\d\d-\d\dT", body)))
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(header + b"\n")
        for week in range(weeks):
            shifted = body
            for day in days:
                later = date.fromisoformat(day[:-1].decode()) + timedelta(weeks=week)
                shifted = shifted.replace(day, f"{later}T".encode())
            file.write(shifted)


def measure(case: Path, path: Path) -> tuple[str, ...]:
    feeder = read_feeder(case / "feeder.json")
    idle_mb, start = peak_memory_mb(), time.process_time()
    readings = read_readings(path, feeder)
    read = time.process_time()
    align(feeder, readings)
    end, used_mb, millions = time.process_time(), peak_memory_mb() - idle_mb, len(readings) / 1e6
    return (
        f"{len(readings):,}",
        f"{read - start:.1f}",
        f"{end - read:.2f}",
        f"{used_mb:.0f}",
        f"{(end - start) / millions:.2f}",
        f"{used_mb / millions:.0f}",
    )


def rows(multiples: Sequence[int]) -> Iterator[tuple[object, ...]]:
    case = reference_folder() / "cases" / "ieee123"
    # A process's peak memory never falls, so each step gets a new one.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as processes,
    ):
        path = Path(folder) / "readings.csv.gz"
        for multiple in multiples:
            processes.submit(write_weeks, case, multiple, path).result()
            yield multiple, *processes.submit(measure, case, path).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--multiples", default="1,2,5,10")
    multiples = [int(text) for text in parser.parse_args().multiples.split(",")]
    print(f"Processor time and added peak memory, on {hardware()}\n")
    headings = ("Weeks", "Readings", "Read, s", "Align, s", "MB", "s a million", "MB a million")
    print_table(headings, rows(multiples))


if __name__ == "__main__":
    main()
