"""What the benchmarks have in common."""

import os
import platform
import resource
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path


def reference_folder() -> Path:
    """The third-party cases, feeders and series, which are not part of the project."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("KERNELVAR_REFERENCE_DATA", default))
    if not (folder / "cases").is_dir():
        sys.exit("This benchmark needs the reference data: set KERNELVAR_REFERENCE_DATA.")
    return folder


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}"


def peak_memory_mb() -> float:
    """This process's largest resident size so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)
